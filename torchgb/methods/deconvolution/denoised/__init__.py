"""Each subject's own usual values, and what is left of its measurements."""
