"""The implicit derivative of a TV solution."""
