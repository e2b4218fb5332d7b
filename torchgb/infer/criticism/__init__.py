"""What follows a fit: each row's density, leave-one-out, and the hand-over to ArviZ."""
