"""The Pyro model, the guides, the losses and the training loop."""
