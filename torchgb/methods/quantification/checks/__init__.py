"""Whether the data can answer the question, and whether the model fits them."""
