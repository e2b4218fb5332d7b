"""Models with discrete latent variables, and the aggregation of crowd labels."""
