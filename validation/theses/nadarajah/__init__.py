"""The simulation tables of Nadarajah (2016). Their figures are in ``printed.toml``."""

from validation.theses.nadarajah import coverage, selection

TABLES = [*coverage.TABLES, *selection.TABLES]
