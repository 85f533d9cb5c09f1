"""A finished run, read back: all that the report and `Run` know of it."""
