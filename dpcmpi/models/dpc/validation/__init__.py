"""Information criteria and cross-validation, for any fitted model."""
