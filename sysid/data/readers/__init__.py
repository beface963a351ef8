"""File formats and data frames. Each reader gives a `Table`, which gives a record."""
