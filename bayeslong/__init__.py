"""Longitudinal and count-data models: a classical fit and a posterior from one PyMC graph.

The public interface is what `__all__` lists here and in the modules that it names.
"""

from bayeslong import _cache as _cache
from bayeslong import checks as checks
from bayeslong import datasets, errors, gof, limits, select, simulate
from bayeslong._loading import load
from bayeslong._version import __version__ as __version__
from bayeslong.models.alr import ALR
from bayeslong.models.glm import GLM
from bayeslong.models.glmm import GLMM
from bayeslong.models.joint import JointModel
from bayeslong.models.logconcave import LogConcaveGLM
from bayeslong.models.marginal import GEE, EmpiricalLikelihood
from bayeslong.models.mmrm import MMRM
from bayeslong.models.single_index import SingleIndexModel
from bayeslong.nested.anova import anova
from bayeslong.results.comparison import compare, plot_comparison
from bayeslong.results.fit import Fit
from bayeslong.results.pooling import pool
from bayeslong.results.posterior import Posterior
from bayeslong.results.questions.estimates import Estimates
from bayeslong.results.side_by_side import side_by_side
from bayeslong.results.testing import TestResult
from bayeslong.simulate._study import study

__all__ = [
    "ALR",
    "GEE",
    "GLM",
    "GLMM",
    "MMRM",
    "EmpiricalLikelihood",
    "Estimates",
    "Fit",
    "JointModel",
    "LogConcaveGLM",
    "Posterior",
    "SingleIndexModel",
    "TestResult",
    "anova",
    "compare",
    "datasets",
    "errors",
    "gof",
    "limits",
    "load",
    "plot_comparison",
    "pool",
    "select",
    "side_by_side",
    "simulate",
    "study",
]
