"""The rows of a question, its plan, and the drivers of each method."""
