"""What a detector records that is no ion of the cloud."""

from collections.abc import Callable
from typing import Any

import numpy as np

SHAPES: dict[str, Callable[[Any, np.ndarray, np.ndarray], np.ndarray | float]] = {
    "background": lambda detector, rows, columns: 1.0,
}
"""For each amplitude of the `Detector`, the signal per pixel that one unit of it adds."""
