"""A site's file or data frame, as columns of numbers and labels. docs/files.md states the rules."""

from fedinla.local.tables.categories import Labels
from fedinla.local.tables.read import read_table
from fedinla.local.tables.table import Table

__all__ = ["Labels", "Table", "read_table"]
