"""Simulation studies of the level, power, bias and coverage of what bayeslong reports."""
