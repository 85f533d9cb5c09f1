"""Each model's figures and its part of the page, in a module named like the model's package."""
