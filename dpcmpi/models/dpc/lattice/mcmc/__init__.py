"""A chain's state, one module a move, and the sweep that lists them."""
