"""The statistical models. None imports another."""
