"""Tests of fit."""

from bayeslong.gof import _joint as _joint

__all__: list[str] = []
