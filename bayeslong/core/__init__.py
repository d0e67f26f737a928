"""What every model shares: its specification, parameters, priors, estimation and PyMC graph."""
