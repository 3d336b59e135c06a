"""`QP` and `ElasticNetSVM`: quadratics with piecewise linear terms, dense or sparse."""
