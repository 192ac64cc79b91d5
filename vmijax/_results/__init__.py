"""What is read from a fit: channels, spectra and diagnostics, as NumPy arrays."""
