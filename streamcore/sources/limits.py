"""Limits on a source's lines and columns, and on how far it is searched."""

MAX_LINE = 32 << 20
#: The distinct texts of one column in one leaf.
MAX_TEXT_BYTES = 256 << 20
# For the reducers that hold no square matrix.
MAX_WIDE_WIDTH = 1_000_000
#: How far down a file a column that is empty at the top is followed, to see what it holds.
SEARCHED_BYTES = 256 << 20
