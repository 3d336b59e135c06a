"""The route in torch, for QPs and cones: Algorithm 2, then Newton steps and polishing."""
