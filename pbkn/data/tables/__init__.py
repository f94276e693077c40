"""Logs as people save them, read into the Dataset layout.

A source becomes a `Sheet` of cells as typed, then a `Table` of sorted numbers, then Datasets.
"""

from pbkn.data.tables.reading import read_batches, read_table

__all__ = ["read_batches", "read_table"]
