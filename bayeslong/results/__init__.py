"""What a model returns: fits, posteriors, tests and their tables."""
