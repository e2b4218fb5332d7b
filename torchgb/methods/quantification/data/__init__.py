"""Tables in, sufficient statistics out."""
