"""TV of a signal whose first axis is dealt out among ranks."""
