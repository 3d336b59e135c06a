"""Cones other than the orthant, which the last inequality rows of a problem may lie in."""
