"""The models: one folder each, on the shared modules beside them."""
