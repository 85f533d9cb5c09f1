"""Making sense of named columns, whatever file they come from."""
