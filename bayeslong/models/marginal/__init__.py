"""Marginal models: generalised estimating equations and their empirical likelihood."""

from bayeslong.models.marginal.empirical_model import EmpiricalLikelihood
from bayeslong.models.marginal.empirical_results import EmpiricalLikelihoodFit
from bayeslong.models.marginal.gee import GEE
from bayeslong.models.marginal.results import GEEFit

__all__ = ["GEE", "EmpiricalLikelihood", "EmpiricalLikelihoodFit", "GEEFit"]
