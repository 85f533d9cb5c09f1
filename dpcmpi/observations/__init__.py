"""Reading, selecting and screening observations."""
