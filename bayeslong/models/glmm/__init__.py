"""Generalised linear and additive mixed models."""

from bayeslong.models.glmm.model import GLMM
from bayeslong.models.glmm.results import GLMMFit

__all__ = ["GLMM", "GLMMFit"]
