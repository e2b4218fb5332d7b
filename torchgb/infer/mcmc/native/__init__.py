"""Samplers that call a compiled density through a handle, without Python.

A chain's draws depend on its own seed and data alone, and not on how threads and ranks share work.
"""
