"""Solvers for one block's update, and the choice among them by structure."""
