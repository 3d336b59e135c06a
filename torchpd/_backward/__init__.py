"""Implicit differentiation: gradients from the optimality conditions at the solution."""
