"""Generalised linear models, with dispersion and zero-inflation formulas."""

from bayeslong.models.glm.model import GLM
from bayeslong.models.glm.results import GLMFit

__all__ = ["GLM", "GLMFit"]
