"""Finding from the training data how each sensor is turned against the body."""
