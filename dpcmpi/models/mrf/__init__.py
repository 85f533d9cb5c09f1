"""Lavine and Lozier's space-time Markov random field."""
