"""Regression on a continuous response whose distribution is only assumed log-concave."""

from bayeslong.models.logconcave.model import LogConcaveGLM
from bayeslong.models.logconcave.results import LogConcaveFit

__all__ = ["LogConcaveFit", "LogConcaveGLM"]
