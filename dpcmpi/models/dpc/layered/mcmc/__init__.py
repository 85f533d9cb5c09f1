"""The posterior, its moves, and the search that tunes them."""
