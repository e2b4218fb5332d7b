"""A function as a flat graph of torch's own operations, for any device and precision."""
