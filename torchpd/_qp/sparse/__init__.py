"""The route on a fixed pattern of nonzeros, whose whole solve runs in a CPU kernel."""
