"""Regression on a continuous response whose distribution is only assumed log-concave."""

from bayeslong.models.logconcave.fit import LogConcaveFit
from bayeslong.models.logconcave.model import LogConcaveGLM

__all__ = ["LogConcaveFit", "LogConcaveGLM"]
