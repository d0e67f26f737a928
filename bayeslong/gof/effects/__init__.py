"""The test of the random effects' distribution."""
