"""A TV problem in the solver's shapes and units."""
