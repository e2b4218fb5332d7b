"""A graph in which changing one variable costs its Markov blanket."""
