"""Limits that several methods share."""

FIRST_CERTIFICATE = 50  # iterations before infeasibility is tested; most problems end sooner
RUINED = 1000  # times the size of the start: learned steps that end beyond it are undone
CONCLUSIVE_RESIDUAL = 1e-9  # leaves x three digits at a condition number of a million
WIDEST_KINK_MARGIN = 1e-4  # of x: a looser solve must not turn small entries into zeros
FLAT_POWER = 0.6  # a curvature below eps to this power, relative to the largest, counts as none
VANISHING_SHARE = 0.01  # of how far the forces would move x: the length of an x that is zero
