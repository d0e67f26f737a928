"""From an estimate to standard errors, tests and intervals, whatever the model."""
