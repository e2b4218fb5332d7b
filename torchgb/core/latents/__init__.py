"""A Pyro model's latent sites, and unconstrained coordinates for them."""
