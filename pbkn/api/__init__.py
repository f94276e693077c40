"""`fit` and `Filter`: where users' Datasets meet the filters."""
