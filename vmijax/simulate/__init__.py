"""Simulated experiments, ion by ion.

Nothing here comes from the forward model: there is no basis and no line-of-sight integral, so
these images can judge it. Velocities are (x, y, z) in pixels, with x the detector's normal and z
the symmetry axis. Angles are in degrees.

>>> sample = [Ring(40, 2, axes=aligned(0.8), probe=linear_probe(0.2, 2))]
>>> round(sample[0].moment(2), 6)
0.8
>>> velocities = ions(sample, 10_000, geometry="perpendicular")
>>> image(velocities, (101, 101), centre=(50, 50)).shape
(101, 101)
"""

from vmijax.simulate._curves import aligned, anisotropy, circular_probe, linear_probe
from vmijax.simulate._detector import hits, image, photograph, worn
from vmijax.simulate._ions import ions
from vmijax.simulate._rings import Ring, moment, probe_only

__all__ = [
    "Ring",
    "aligned",
    "anisotropy",
    "circular_probe",
    "hits",
    "image",
    "ions",
    "linear_probe",
    "moment",
    "photograph",
    "probe_only",
    "worn",
]
