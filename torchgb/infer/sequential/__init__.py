"""Sequential Gibbs posteriors: stages, each normalised given the earlier ones."""
