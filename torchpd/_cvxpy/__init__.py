"""CVXPY models as layers. Only the modules of `reading` import CVXPY."""
