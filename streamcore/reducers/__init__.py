"""Weighted rows in, fewer weighted rows out, with what is proved about their lp cost."""
