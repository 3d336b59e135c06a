"""`Unrolled`: a few learned steps of Algorithm 2 on a layer's problem, in plain torch."""
