"""The single-index mixed model (Chen 2010, chapter 3)."""

from bayeslong.models.single_index.fit import SingleIndexFit
from bayeslong.models.single_index.model import SingleIndexModel

__all__ = ["SingleIndexFit", "SingleIndexModel"]
