"""The methods of the literature, which were the same in formats 1 to 3."""
