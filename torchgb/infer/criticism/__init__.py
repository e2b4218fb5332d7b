"""What follows a fit: each row's density, leave-one-out, influence and the hand-over to ArviZ."""
