"""f, h, their Jacobians, priors, the state's geometry and the built-in models."""
