"""f, h, their Jacobians, angles and the built-in models."""
