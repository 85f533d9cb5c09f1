"""Salvaña and Jun (2022): the covariance of two variables in three dimensions."""
