"""Tests that compare the responses with their expectations over the random effects."""
