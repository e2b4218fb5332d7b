"""The priors, the models of the matrices, and their learning rate."""
