"""Trains the upper layers of `bkn`, with the constants below them held still."""
