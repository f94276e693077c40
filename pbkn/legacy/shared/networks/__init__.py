"""The stochastic layers and the gain networks."""
