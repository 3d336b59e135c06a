"""The implicit derivative of a sum of terms, whichever method solved it."""
