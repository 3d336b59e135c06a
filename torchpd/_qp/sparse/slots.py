"""Where the kernel and its caller put the numbers that they exchange."""

LANES = 8  # doubles in the kernel's vectors
TOL, MAX_ITER, SOFTNESS, WARM, SMOOTHING, DATA_EPS, SCALED = range(7)  # in the kernel's settings
REPORT = 6  # numbers per problem
