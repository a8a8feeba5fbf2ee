"""Exact fits with an effect for each level of some factors, however many levels they have."""
