"""The questions that a fit or a posterior answers: means, slopes, contrasts and tests of terms."""
