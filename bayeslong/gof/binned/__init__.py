"""Chi-square tests of observed and expected counts in cells."""
