"""From radius to kinetic energy, binding energy and speed."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from vmijax._errors import InputError
from vmijax._options.settings import check_number

_LIGHTEST = 5e-4  # just below an electron, so that a mass in kilograms is refused
_JOULES = {
    "eV": constants.e,
    "meV": 1e-3 * constants.e,
    "keV": 1e3 * constants.e,
    "cm-1": 100 * constants.h * constants.c,
    "cm^-1": 100 * constants.h * constants.c,
    "kJ/mol": 1e3 / constants.N_A,
    "kcal/mol": 1e3 * constants.calorie / constants.N_A,
    "J": 1.0,
}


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

    def binding_energy(self, r: ArrayLike, photon_energy: float) -> np.ndarray:
        """The energy absorbed, in `unit`, minus the kinetic energy at the radii `r`."""
        check_number("photon_energy", photon_energy, 0, math.inf)
        return photon_energy - self.constant * np.square(r, dtype=float)

    def speed(self, r: ArrayLike, mass: float) -> np.ndarray:
        """In m/s at the radii `r`, for a `mass` in daltons; an electron's is 5.4858e-4."""
        check_number("The mass in daltons", mass, _LIGHTEST, math.inf)
        if self.unit not in _JOULES:
            raise InputError(
                f"A speed cannot be found from energies in {self.unit!r}. Give the calibration "
                f"in one of {', '.join(_JOULES)}."
            )
        per_pixel = math.sqrt(2 * self.constant * _JOULES[self.unit] / (mass * constants.m_u))
        return np.multiply(per_pixel, r)
