"""Many small regressions at once, so that the work for each is NumPy's and not Python's.

There are G groups, each padded to m rows by rows of weight zero. Arrays have the groups first and
the rows last.
"""
