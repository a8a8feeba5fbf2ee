"""The public verbs: each joins a store or a source to a solver."""
