"""Chains, warm-up, stopping, checkpoints and diagnostics, for any model."""
