"""A file for each way in which a body moves."""
