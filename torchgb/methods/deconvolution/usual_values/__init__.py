"""The distribution of usual values, from draws of the model."""
