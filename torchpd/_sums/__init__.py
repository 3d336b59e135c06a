"""Sums of terms: their one form, the matrix-free methods, their test, and their derivative."""
