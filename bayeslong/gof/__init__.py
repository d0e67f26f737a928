"""Tests of fit. Each `_check_` module registers what ``fit.check()`` runs for one model."""

from bayeslong.gof import _check_alr as _check_alr
from bayeslong.gof import _check_glm as _check_glm
from bayeslong.gof import _check_glmm as _check_glmm
from bayeslong.gof import _check_joint as _check_joint
from bayeslong.gof import _check_logconcave as _check_logconcave
from bayeslong.gof import _check_marginal as _check_marginal
from bayeslong.gof import _check_single_index as _check_single_index
from bayeslong.gof._cvm import cramer_von_mises
from bayeslong.gof._mixture import overdispersion, overdispersion_and_zero_inflation, zero_inflation
from bayeslong.gof._path import path_chi2
from bayeslong.gof._sparse import modified_deviance, modified_pearson, sparse_score

__all__ = [
    "cramer_von_mises",
    "modified_deviance",
    "modified_pearson",
    "overdispersion",
    "overdispersion_and_zero_inflation",
    "path_chi2",
    "sparse_score",
    "zero_inflation",
]
