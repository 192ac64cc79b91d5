"""Fits of a few physical parameters to the pixels: Gaussian lines, or a user's own density."""
