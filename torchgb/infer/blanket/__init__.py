"""A model's density in native code, where a change of one variable costs its Markov blanket."""
