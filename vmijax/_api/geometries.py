"""The images of one sample, each with the direction of its probe, and what they can determine."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vmijax._api.request import probe_angles
from vmijax._api.scan_input import is_scan
from vmijax._data.probe import KnownProbe
from vmijax._errors import InputError
from vmijax._fitting.preparation import Angles
from vmijax._options.settings import Settings

_DISTINCT = 10.0
"""Degrees. Probes closer than this tell all but the same."""


def by_geometry(images: Mapping[Any, Any]) -> list[tuple[Any, Angles]]:
    if not images:
        raise InputError("There are no images. Give {geometry: image}, with one entry at least.")
    found = []
    for key, image in images.items():
        if not isinstance(key, str) and np.shape(key) != (2,):
            raise InputError(f"{key!r} is no geometry. Give its name, or (omega, alpha).")
        if is_scan(image):
            raise InputError(
                f"The image for {key!r} has several frames. Add them up with sum_frames, or fit "
                "each geometry's scan alone."
            )
        angles = probe_angles(key, None, None) if isinstance(key, str) else probe_angles(None, *key)
        assert angles is not None
        found.append((image, angles))
    return found


def require_determined(angles: Sequence[Angles], probe: Any, settings: Settings) -> None:
    """Refuse what no amount of ions could settle, and say which image would."""
    # Only a probe off the sample's axis makes a cloud that is not cylindrical.
    tilts = [abs((omega + 90) % 180 - 90) for omega, _ in angles]
    if probe is None and not any(_differ(*pair) for pair in itertools.combinations(angles, 2)):
        other = "perpendicular" if tilts[0] < 45 else "parallel"
        raise InputError(
            "align needs a probe, or images in two different geometries: one geometry cannot part "
            f"the detection function from the alignment. Add a {other} image, or give the image of "
            "an isotropic sample as probe. For uniform detection use invert."
        )
    settings.require_joint_fit(len(angles), probe is None)
    if settings.fits_recoil and max(tilts) < _DISTINCT:
        raise InputError(
            "A parallel probe cannot determine the recoil: a weaker alignment gives the same "
            "image. Add a perpendicular image, or give the recoil in degrees."
        )
    if settings.fits_recoil and isinstance(probe, KnownProbe) and probe.covariance is not None:
        raise InputError(
            "A saved probe cannot determine the recoil, which blurs its image too. Give the probe "
            "image itself, or the recoil in degrees."
        )


def _differ(first: Angles, second: Angles) -> bool:
    """Whether two probes differ by more than a mirror image, which shows the same cloud."""
    omega, alpha = np.radians([first, second]).T
    axes = np.abs([np.sin(omega) * np.cos(alpha), np.sin(omega) * np.sin(alpha), np.cos(omega)])
    return bool(axes[:, 0] @ axes[:, 1] < np.cos(np.radians(_DISTINCT)))
