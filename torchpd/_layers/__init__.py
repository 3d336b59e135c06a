"""The modules that users call: they check inputs, state the problem and run a method."""
