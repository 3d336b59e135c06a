"""The route on dense tensors, in torch: Algorithm 2, polishing, and interior-point steps."""
