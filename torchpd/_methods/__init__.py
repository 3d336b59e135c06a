"""The two algorithms in plain torch, their subproblem solvers, and the loop that runs them."""
