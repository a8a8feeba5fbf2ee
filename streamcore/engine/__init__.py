"""The engine of exact fits. Read `plan`, `summary`, `programs` and `descent`, in that order."""
