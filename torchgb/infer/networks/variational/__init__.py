"""Mean-field variational training of networks."""
