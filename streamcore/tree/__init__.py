"""Plan the leaves and merges of a merge-and-reduce tree, and run them."""
