"""Regression on all rows in bounded memory. Start at `descent`, or for one read at `regions`."""
