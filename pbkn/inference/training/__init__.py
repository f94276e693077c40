"""Fitting that program: folds, windows, the loop and its stages."""
