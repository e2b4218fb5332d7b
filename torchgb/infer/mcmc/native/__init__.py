"""Samplers and an optimiser that call a compiled density through a pointer, without Python.

Each takes a batch of chains or problems, and changes their arrays in place. A member's result
depends on its own seed and data alone, and so not on how threads and ranks share the batch.
"""
