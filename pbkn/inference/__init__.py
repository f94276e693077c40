"""The Pyro model, its guide, the losses and the one training loop."""
