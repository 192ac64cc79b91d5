"""The axis: the tilt of an image's two mirror lines, and which of the two it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vmijax._data.view import View
from vmijax._first_look.blocks import CLEAR, SURE, UNEVEN
from vmijax._first_look.cells import SECTORS, Cells
from vmijax._first_look.shells import Shells

DECISIVE = 6.0
"""A logarithm of odds, 400 to 1."""
ROUND = 15.0
"""The error of the tilt, in degrees, of an image so round that its axis hardly matters."""


@dataclass(frozen=True)
class Tilt:
    """Of the mirror line within 45 degrees of the view's axis, in degrees as `Detector.axis`."""

    angle: float
    error: float
    contrast: float
    """By how many standard deviations the image is brighter along that line than across it."""
    gain: float
    """The chi^2 by which it is a better mirror line than the view's axis."""

    @property
    def along(self) -> bool:
        return self.contrast > 0


def find_tilt(view: View) -> Tilt:
    """From the phases of the second and fourth harmonics, in bands of radius."""
    cells = Cells.of(view.with_clipped)
    count = np.maximum(cells.pixels.sum(axis=1, keepdims=True), 1)
    level = cells.signal.sum(axis=1, keepdims=True) / count
    bands = np.unique(np.linspace(0, len(level), 24, endpoint=False).astype(int))
    excess, variance, pixels = (
        np.add.reduceat(a, bands)
        for a in (cells.signal - level * cells.pixels, cells.variance, cells.pixels)
    )
    orders = np.array([2, 4])
    phases = np.outer(orders, cells.angles)
    waves = np.concatenate([np.cos(phases), np.sin(phases), np.ones((1, SECTORS))])
    gram = (waves * pixels[:, None]) @ waves.T
    solver = np.linalg.inv(gram + (1e-3 * gram[:, -1:, -1:] + 1e-9) * np.eye(len(waves))) @ waves
    amplitudes = np.einsum("bhs,bs->bh", solver, excess)
    noise = np.einsum("bhs,bs->bh", solver**2, variance + view.noise.slope**2 / SECTORS)
    second = amplitudes[:, :2] + 1j * amplitudes[:, 2:4]
    # An uneven detector gives any image a little of each harmonic.
    brightness = np.add.reduceat(
        np.abs(level - np.min(level[count > 1])) * count, bands
    ) / np.add.reduceat(count, bands)
    noise = (
        (noise[:, :2] + noise[:, 2:4]) / 2
        + (UNEVEN * (brightness + brightness.mean())) ** 2
        + 1e-300
    )
    # On a short arc, the next harmonic passes for these two, and even grows by that.
    leaks = np.abs(np.einsum("bhs,bs->bh", solver, pixels * np.exp(6j * cells.angles))) ** 2
    noise += np.maximum((leaks[:, :2] + leaks[:, 2:4]) / 2 - 1, 0.0) * brightness**2 / 2
    # The sines vanish about a mirror line, whatever the sign of each band's cosines.
    turns = np.radians(np.arange(-45, 45, 0.05))
    power = np.sum(second**2 / noise, axis=0)
    chi2 = -(power[:, None] * np.exp(-2j * np.outer(orders, turns))).real.sum(axis=0) / 2
    best = turns[np.argmin(chi2)]
    cosines = (second * np.exp(-1j * orders * best)).real
    information = np.sum(orders**2 * np.maximum(cosines**2 / noise - SURE, 0))
    weight = np.add.reduceat(count[:, 0], bands)
    return Tilt(
        view.detector.axis + math.degrees(best),
        math.degrees(1 / math.sqrt(information + 1e-3)),
        float(weight @ cosines[:, 0] / np.sqrt(weight**2 @ noise[:, 0])),
        float(np.interp(0, turns, chi2) - chi2.min()),
    )


def bright_side(view: View) -> float:
    """The phase of the first harmonic: the axis of an oriented sample that is hardly aligned."""
    cells = Cells.of(view.with_clipped)
    level = cells.signal.sum(axis=1) / np.maximum(cells.pixels.sum(axis=1), 1)
    excess = cells.signal.sum(axis=0) - level @ cells.pixels
    return view.detector.axis + math.degrees(np.angle(excess @ np.exp(1j * cells.angles)))


def choose_axes(
    views: Sequence[View], cylindrical: Sequence[bool], circular: bool = False
) -> list[View]:
    """Turn the views whose axis is fitted.

    One camera took them all, so each follows the others in what it cannot tell itself.
    `cylindrical` says of each whether the probe leaves its cloud symmetric about the axis. The
    last view is that of a `circular` probe, if so, which favours the directions across its axis.
    """
    fitted = ["axis" in view.free for view in views]
    if not any(fitted):
        return list(views)
    tilts = [find_tilt(view) for view in views]
    clearest = min(tilts, key=lambda tilt: tilt.error)
    leader = clearest.angle if all(fitted) else views[fitted.index(False)].detector.axis
    lines = []
    for view, tilt in zip(views, tilts, strict=True):
        apart = (tilt.angle - leader + 45) % 90 - 45
        lines.append(_turned(view, leader + apart * (abs(apart) > CLEAR * tilt.error)))
    odds = [Shells.of(line).odds_for_turning(c) for line, c in zip(lines, cylindrical, strict=True)]
    # Failing all else, ions gather along a probe or an aligning field; a lone image is upright.
    hunch = clearest.along if len(views) > 1 else math.cos(2 * math.radians(leader)) > 0
    weight = DECISIVE / 2 if len(views) > 1 else 1.0
    pooled = np.mean(odds) + (-weight if hunch else weight) if all(fitted) else -math.inf
    turns = [90 * ((own if abs(own) > DECISIVE else pooled) > 0) for own in odds]
    if circular and all(fitted):  # its beam may lie along the sample's axis, or across it
        for number, line in enumerate(lines):
            if (tilt := find_tilt(line)).error < ROUND and abs(odds[number]) <= DECISIVE:
                as_expected = tilt.along != (line is lines[-1])
                turns[number] = 90 * (odds[number] + (-weight if as_expected else weight) > 0)
    return [
        _turned(line, upright(line.detector.axis + turn)) if free else view
        for view, line, turn, free in zip(views, lines, turns, fitted, strict=True)
    ]


def turned_if_wrong(view: View) -> View:
    """A second look at a lone image, since sharp rings speak clearly only about an exact centre."""
    if "axis" in view.free and Shells.of(view).odds_for_turning() > DECISIVE:
        return _turned(view, upright(view.detector.axis + 90))
    return view


def upright(axis: float) -> float:
    """The same line, from -88 to 92 degrees, so that a horizontal one has no choice of sign."""
    return 92 - (92 - axis) % 180


def _turned(view: View, axis: float) -> View:
    return replace(view, detector=replace(view.detector, axis=axis))
