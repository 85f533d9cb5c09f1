"""Builds the manual into a site."""
