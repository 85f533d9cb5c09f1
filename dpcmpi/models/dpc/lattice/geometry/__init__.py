"""Knots and their kernels. Nothing here knows of data."""
