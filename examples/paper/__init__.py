"""The experiments of the paper, one module per section, and the methods they compare with."""
