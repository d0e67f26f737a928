"""Transition models: autoregressive logistic regression."""

from bayeslong.models.alr.fit import ALRFit
from bayeslong.models.alr.model import ALR

__all__ = ["ALR", "ALRFit"]
