"""The simulation tables of Mamun (2019)."""

from validation.theses.table import Table

TABLES: list[Table] = []
