"""The steps of one regression: its options, its rows, its solver and its results."""
