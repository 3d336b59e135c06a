"""What exists only because trained networks depend on the iterates of released versions.

It applies under `tol=0`, unrolling or a schedule. No arithmetic here may change.
"""
