"""Whole jobs: files in, a run folder out."""
