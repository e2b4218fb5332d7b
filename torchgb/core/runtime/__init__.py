"""What surrounds a running fit: its monitor, checkpoint, ranks and threads."""
