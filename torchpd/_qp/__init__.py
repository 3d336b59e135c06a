"""Quadratics with piecewise linear terms, which covers QPs and the elastic-net SVM.

Algorithm 2 runs a few iterations; polishing solves on the active set that they suggest; what is
still unsolved goes to Algorithm 1 with interior-point inner steps, and is polished in turn.
"""
