"""Pyro's SVI, with the guide, the model, the gradient and the optimiser as one program."""
