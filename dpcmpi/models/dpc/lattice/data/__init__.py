"""Rows binned into cells and cut into strips."""
