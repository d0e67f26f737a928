"""Choosing the terms of a model. Each function returns ``terms``, ``fit`` and ``steps``."""

from bayeslong.select._degrees import degrees
from bayeslong.select._scad import scad
from bayeslong.select._stepwise import backward, forward, stepwise
from bayeslong.select._subsets import subsets

__all__ = ["backward", "degrees", "forward", "scad", "stepwise", "subsets"]
