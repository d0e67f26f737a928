"""The chi-square test of a transition model's paths."""
