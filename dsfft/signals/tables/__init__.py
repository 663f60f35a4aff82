"""Tables: rows with a time column, or runs of a model."""
