"""The pilot fit and the starting states."""
