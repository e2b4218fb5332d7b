"""Hamiltonian chains on a method's own density. `start.warmed_up` is the way in."""
