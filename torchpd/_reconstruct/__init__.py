"""`TVReconstruct`: TV-regularized inversion of a linear measurement."""
