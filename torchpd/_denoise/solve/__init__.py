"""The TV iterations on plain tensors, with their steps and starts."""
