"""The Laplace approximation at trained weights, and the choice of its eta and prior."""
