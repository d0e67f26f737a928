"""Generalised linear and additive mixed models."""

from bayeslong.models.glmm.fit import GLMMFit
from bayeslong.models.glmm.model import GLMM

__all__ = ["GLMM", "GLMMFit"]
