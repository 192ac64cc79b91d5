"""Invert velocity map images, with a non-uniform detection function, in JAX."""
