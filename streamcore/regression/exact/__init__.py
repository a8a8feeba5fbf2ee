"""Regression on all rows, in a few passes and bounded memory. Start at `descent`, or at `regions`."""
