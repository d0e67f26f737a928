"""From tables and formulas to arrays. Every fault of input is caught here, once."""
