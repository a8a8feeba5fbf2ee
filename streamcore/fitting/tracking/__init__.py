"""Fits that a store keeps exact from its new rows."""
