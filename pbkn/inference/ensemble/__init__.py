"""Running an ensemble's members, and combining them."""
