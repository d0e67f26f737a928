"""The simulation tables of Chen (2010)."""

from validation.theses.table import Table

TABLES: list[Table] = []
