"""Generalised linear models, with dispersion and zero-inflation formulas."""

from bayeslong.models.glm.fit import GLMFit
from bayeslong.models.glm.model import GLM

__all__ = ["GLM", "GLMFit"]
