"""The single-index mixed model (Chen 2010, chapter 3)."""

from bayeslong.models.single_index.model import SingleIndexModel
from bayeslong.models.single_index.results import SingleIndexFit

__all__ = ["SingleIndexFit", "SingleIndexModel"]
