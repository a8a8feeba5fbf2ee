"""Any input in, checked blocks of rows out."""
