"""Tests of fit that users call by name."""

from bayeslong.gof.binned.chi_square import binned_chi2
from bayeslong.gof.binned.hosmer_lemeshow import hosmer_lemeshow
from bayeslong.gof.cvm.cramer_von_mises import cramer_von_mises
from bayeslong.gof.effects.normality import normal_effects
from bayeslong.gof.marginal.cumulative import cumulative_residuals
from bayeslong.gof.path.chi_square import path_chi2
from bayeslong.gof.score.mixture import (
    overdispersion,
    overdispersion_and_zero_inflation,
    zero_inflation,
)
from bayeslong.gof.sparse.modified import modified_deviance, modified_pearson, sparse_score

__all__ = [
    "binned_chi2",
    "cramer_von_mises",
    "cumulative_residuals",
    "hosmer_lemeshow",
    "modified_deviance",
    "modified_pearson",
    "normal_effects",
    "overdispersion",
    "overdispersion_and_zero_inflation",
    "path_chi2",
    "sparse_score",
    "zero_inflation",
]
