"""Samplers that call a compiled density through a pointer, without Python.

A chain's draws depend on its own seed and data alone, and not on how threads and ranks share work.
"""
