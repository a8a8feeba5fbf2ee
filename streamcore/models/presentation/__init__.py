"""Results as people see them: tables, documents, plots and notebooks."""
