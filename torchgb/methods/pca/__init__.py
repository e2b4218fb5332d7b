"""Principal components with calibrated uncertainty, from the sequential Bingham posterior."""
