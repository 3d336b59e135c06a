"""The cones on the lanes: one file for each, and `product` for the problem that has several."""
