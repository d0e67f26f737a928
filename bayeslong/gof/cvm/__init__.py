"""The Cramér-von Mises test of a response's distribution."""
