"""Marginal models: generalised estimating equations and their empirical likelihood."""

from bayeslong.models.marginal.model import GEE, EmpiricalLikelihood
from bayeslong.models.marginal.results import EmpiricalLikelihoodFit, GEEFit

__all__ = ["GEE", "EmpiricalLikelihood", "EmpiricalLikelihoodFit", "GEEFit"]
