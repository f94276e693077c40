"""Tables as people save them, read into the Dataset layout.

A source becomes a `Sheet` of cells as typed, then a `Table` of sorted numbers, then Datasets.
"""
