"""Objective mapping: kriging and its relatives, each with an error map."""
