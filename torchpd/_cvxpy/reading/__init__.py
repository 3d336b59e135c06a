"""From a CVXPY problem to a `Model`. Imported when a layer is built, since it needs CVXPY."""
