"""Searches on a raw frame, before any fit: its flaws, centre, axis, extent and noise."""
