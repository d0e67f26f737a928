"""The result of fitting a generalised linear model."""

from bayeslong.models.family_model import FamilyModel
from bayeslong.results.fit import LikelihoodFit


class GLMFit(LikelihoodFit[FamilyModel]):
    """A fitted `GLM`."""
