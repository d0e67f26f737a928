"""Numerics that know nothing of tables or of any one model."""
