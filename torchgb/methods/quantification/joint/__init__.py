"""The prevalence and the matrices sampled together, which is the default."""
