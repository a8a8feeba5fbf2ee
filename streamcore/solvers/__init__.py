"""Regression on weighted rows held in memory, with a lower bound on the optimum."""
