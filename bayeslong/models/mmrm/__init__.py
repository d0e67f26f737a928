"""Mixed models for repeated measures."""

from bayeslong.models.mmrm.model import MMRM
from bayeslong.models.mmrm.results import MMRMFit

__all__ = ["MMRM", "MMRMFit"]
