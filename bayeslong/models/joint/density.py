"""Moved to `bayeslong.covariance.density`."""

from bayeslong.covariance.density import log_density as log_density
