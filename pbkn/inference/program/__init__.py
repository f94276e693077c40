"""A filter as a Pyro model and guide."""
