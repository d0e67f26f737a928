"""Covariances within subjects, and what the models of normal repeated measures share."""
