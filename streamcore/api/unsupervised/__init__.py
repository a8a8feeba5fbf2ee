"""The verbs that describe the shape of the rows: low rank, column selection and k-median."""
