"""One image: its pixels, its noise, and the mean that a model gives it."""
