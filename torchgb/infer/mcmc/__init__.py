"""Markov chain Monte Carlo: transitions, their warm-up, and the loop that runs them."""
