"""The language of filters, and of a formula's variables. None of it runs as Python."""
