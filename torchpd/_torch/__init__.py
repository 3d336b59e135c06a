"""What makes a solver a PyTorch layer: modules, options and custom ops. Knows no problem family."""
