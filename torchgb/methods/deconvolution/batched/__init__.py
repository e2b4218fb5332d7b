"""The Gibbs sampler in torch, with chains as the first axis. It never waits for the device."""
