"""The prevalence and the matrices sampled together, as in the paper."""
