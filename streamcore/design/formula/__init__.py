"""Formulas: their notation, their terms, and the state that some of their transforms learn."""
