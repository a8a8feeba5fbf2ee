"""Exact fits that stay current: what is kept of each batch, and the proofs from it."""
