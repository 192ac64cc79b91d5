"""From radius to kinetic energy."""

import math
from dataclasses import dataclass

from vmijax._errors import InputError


@dataclass(frozen=True)
class Calibration:
    """E = constant x r^2, with r in pixels and E in `unit`.

    >>> Calibration.from_line(radius=200.0, energy=2.0).constant
    5e-05
    """

    constant: float
    unit: str = "eV"

    def __post_init__(self) -> None:
        if not 0 < self.constant < math.inf:
            raise InputError(f"The calibration constant is {self.constant}; give one above 0.")

    @classmethod
    def from_line(cls, radius: float, energy: float, unit: str = "eV") -> "Calibration":
        """From a line of known `energy`, whose `radius` is best taken from its channel."""
        if not (0 < radius < math.inf and 0 < energy < math.inf):
            raise InputError(
                f"The line has radius {radius} and energy {energy}; give both above 0."
            )
        return cls(energy / radius**2, unit)
