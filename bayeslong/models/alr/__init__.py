"""Transition models: autoregressive logistic regression."""

from bayeslong.models.alr.model import ALR
from bayeslong.models.alr.results import ALRFit

__all__ = ["ALR", "ALRFit"]
