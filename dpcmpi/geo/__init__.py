"""Regions, distances, land and output grids."""
