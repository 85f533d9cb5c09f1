"""From a stored draw to the field, its monthly means and what a run reports."""
