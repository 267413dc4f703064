"""A site's file or data frame, as columns of numbers and labels."""

from fedinla.local.tables.table import Labels, Table, read_table

__all__ = ["Labels", "Table", "read_table"]
