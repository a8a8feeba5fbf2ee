"""Read a table once, and keep what an exact fit needs of it. Start at `staging`."""
