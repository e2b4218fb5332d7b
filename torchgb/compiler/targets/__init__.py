"""What a recorded graph is run as."""
