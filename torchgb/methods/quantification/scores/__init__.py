"""The default for probabilities: recalibrate them, and use all that they say."""
