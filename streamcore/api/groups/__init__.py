"""A regression by groups."""
