"""Total-variation denoising as an instance of Algorithm 2.

Signals have shape (problems, channels, *shape), with one channel unless channels are coupled.
Fields, such as differences and the flow p = −λ, have shape (problems, channels, ndim, *shape).
"""
