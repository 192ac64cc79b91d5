"""Invert velocity map images, with a non-uniform detection function, in JAX."""

import lazy_loader as _lazy_loader

# __init__.pyi lists the public names. Each loads on first use, since JAX takes a second to import.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
