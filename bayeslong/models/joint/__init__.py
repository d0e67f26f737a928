"""Joint models of the mean, the variance and the within-subject correlation."""

from bayeslong.models.joint.fit import JointFit
from bayeslong.models.joint.model import JointModel

__all__ = ["JointFit", "JointModel"]
