"""Joint models of the mean, the variance and the within-subject correlation."""

from bayeslong.models.joint.model import JointModel
from bayeslong.models.joint.results import JointFit

__all__ = ["JointFit", "JointModel"]
