"""Longitudinal and count-data models: a classical fit and a posterior from one PyMC graph."""

from bayeslong import datasets, errors, gof, limits
from bayeslong.models.glm import GLM
from bayeslong.models.joint import JointModel
from bayeslong.results.comparison import compare, plot_comparison
from bayeslong.results.fit import Fit
from bayeslong.results.posterior import Posterior
from bayeslong.results.testing import TestResult

__version__ = "0.1.0"

__all__ = [
    "GLM",
    "Fit",
    "JointModel",
    "Posterior",
    "TestResult",
    "compare",
    "datasets",
    "errors",
    "gof",
    "limits",
    "plot_comparison",
]
