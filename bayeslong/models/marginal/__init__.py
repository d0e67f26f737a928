"""Marginal models: generalised estimating equations and their empirical likelihood."""

from bayeslong.models.marginal.fit import EmpiricalLikelihoodFit, GEEFit
from bayeslong.models.marginal.model import GEE, EmpiricalLikelihood

__all__ = ["GEE", "EmpiricalLikelihood", "EmpiricalLikelihoodFit", "GEEFit"]
