"""Normal random effects: their design, their modes, and the likelihood without them."""
