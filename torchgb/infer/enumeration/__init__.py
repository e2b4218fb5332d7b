"""Sum a model's discrete sites out, and draw them afterwards from their exact conditional."""
