"""Moved to `bayeslong.covariance.factors`."""

from bayeslong.covariance.factors import SubjectCovariances as SubjectCovariances
