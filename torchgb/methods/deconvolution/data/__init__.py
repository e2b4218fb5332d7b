"""Read measurements, and choose their scales and covariates."""
