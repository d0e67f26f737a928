"""Score tests of over-dispersion, excess zeros and added terms."""
