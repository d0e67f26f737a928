"""Pearson and deviance tests that hold for sparse counts and proportions."""
