"""Loops that Numba compiles. Importing any module here loads Numba, so callers do that late."""
