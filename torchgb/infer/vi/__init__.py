"""Variational inference: SVI for continuous sites, and MSNG for discrete ones."""
