"""How far rounding may put a result, in ulps (units in the last place) of what went into it."""

STEP_ULPS = 4  # after a few operations on each entry
SUM_ULPS = 16  # after a sum of many entries
PRODUCT_ULPS = 100  # after an operator, a prox or a factorization
RUN_ULPS = 1000  # after many iterations
