"""A Pyro model as log densities for batches of states, compiled or in torch."""
