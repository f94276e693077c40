"""The methods of the literature, as their authors describe them."""
