"""Simulated data with known parameters, for `bayeslong.study`."""

from bayeslong.simulate._joint import joint, varying_coefficients
from bayeslong.simulate._mixed import clinical_trial, co_clusters, sine_bump
from bayeslong.simulate._model_error import model_error
from bayeslong.simulate._panels import (
    continuous_panel,
    correlated_counts,
    count_panel,
    selection_panel,
)
from bayeslong.simulate._regression import (
    counts,
    log_concave,
    regression,
    selection,
    sparse_binomial,
)
from bayeslong.simulate._report import Study
from bayeslong.simulate._transitions import transitions

__all__ = [
    "Study",
    "clinical_trial",
    "co_clusters",
    "continuous_panel",
    "correlated_counts",
    "count_panel",
    "counts",
    "joint",
    "log_concave",
    "model_error",
    "regression",
    "selection",
    "selection_panel",
    "sine_bump",
    "sparse_binomial",
    "transitions",
    "varying_coefficients",
]
