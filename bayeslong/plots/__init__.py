"""Drawing from arrays. matplotlib is imported on first use, and its settings are left alone."""
