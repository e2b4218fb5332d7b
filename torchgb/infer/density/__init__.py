"""A Pyro model as a log density, or as full conditionals, for batches of states."""
