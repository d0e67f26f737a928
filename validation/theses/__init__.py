"""The simulation tables of the five theses, each declared once and run by name.

A module named after an author lists that thesis' tables in ``TABLES``. `table` says how one is
declared, `verdict` how a cell is judged, `store` keeps our results, and `page` writes them out.
"""

import importlib

from validation.theses.table import Table

#: Each thesis' citation, in the order of the page.
THESES = {
    "deng": "Deng (2001)",
    "chen": "Chen (2010)",
    "hansen": "Hansen (2012)",
    "nadarajah": "Nadarajah (2016)",
    "mamun": "Mamun (2019)",
}


def tables(author: str) -> list[Table]:
    """One thesis' tables, in the order of their numbers."""
    declared = importlib.import_module(f"{__name__}.{author}").TABLES
    return sorted(declared, key=lambda table: [int(x) for x in table.number.split(".")])


def by_name() -> dict[str, Table]:
    """Every table, by a name such as ``deng-5.2``."""
    return {table.name: table for author in THESES for table in tables(author)}
