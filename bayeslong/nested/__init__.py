"""Tests of one model within another, which users call as ``bl.anova``."""
