"""The likeliest cause of a fit that went wrong, with its remedy. `{image}` stands for its name."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vmijax._data.measurement import Measurement
from vmijax._data.view import View
from vmijax._first_look.blocks import SURE, Blocks
from vmijax._first_look.cells import Cells
from vmijax._first_look.detail import radial_detail
from vmijax._first_look.mirror_line import DECISIVE, ROUND, Tilt, find_tilt, upright
from vmijax._first_look.readings import choose_centre
from vmijax._first_look.shells import Shells
from vmijax._inference.estimate import Estimate
from vmijax._inference.posterior import Posterior
from vmijax._inference.score_test import ScoreTest
from vmijax._model.renderer import Cloud
from vmijax._model.terms import TERMS

_HARMLESS_TILT = 3.0
"""Degrees, which lower beta_2 by under 1%."""
_FEWEST_IONS = 100
_FAR_MORE = 1.5
_HOLLOW = 0.1
"""The share of negative ions beyond which an image is no projection."""


def as_given(estimate: Estimate, measurement: Measurement) -> View:
    """The view without the estimated efficiency, which takes up part of any wrong geometry."""
    view, frame = measurement.view, measurement.view.frame
    if estimate.efficiency is None or frame.gain is None:
        return view
    return replace(
        view, frame=replace(frame, gain=frame.gain / estimate.efficiency.map(*frame.grid))
    )


def too_few_ions(estimate: Estimate) -> str | None:
    """Too few to find a centre from, or to tell from a detector's flaws."""
    for each in estimate.measurements:
        mean, unit = estimate.mean(each), each.view.noise.unit
        level = np.sum(mean) / each.live.sum()
        # So many ions would stand out from a level image as clearly as the fit does.
        weights = each.live.sum() / each.variance(mean).sum()
        if each.given_variance is not None:  # a few noisy pixels do not hide the others
            weights = each.weights(mean)
        ions = np.sum(weights * (mean - level * each.live) ** 2)
        ions = min(ions, np.sum(mean - each.background) / unit if unit else ions)
        few = ions < _FEWEST_IONS or _flashes_were_left_out(each, mean)
        if few and not _is_negative(each.view):
            return (
                f"The {'probe ' * each.arrangement.isotropic}image has too few ions to show any "
                "rings above its noise. Add more shots."
            )
    return None


def _flashes_were_left_out(measurement: Measurement, mean: np.ndarray) -> bool:
    """Lone ions pass for blemishes. Those are then many and wide, and no pixel shows the rest."""
    frame, live = measurement.view.frame, measurement.live > 0
    if not frame.flaws.blemishes:
        return False
    dim, bright = np.quantile(mean[live], [0.01, 0.99])  # a few pixels follow the noise
    if (bright - dim) ** 2 > measurement.variance(mean)[live].min():
        return False
    sizes = np.bincount(ndimage.label(~frame.used)[0].ravel())[1:]
    return bool(np.sum(sizes > 3 * 3) > 2 * SURE)  # a hot pixel goes with its neighbours


def misplaced_centre(view: View) -> str | None:
    """For a centre that was given."""
    frame, detector = view.frame, view.detector
    if "row" in view.free or view.copies > 1:
        return None
    found = frame.origin + frame.pitch * choose_centre(Blocks.of(frame, view.noise))[0]
    if math.dist(found, (detector.row, detector.column)) < frame.pitch / 2:
        return None
    return (
        f"The centre found from {{image}} is row {found[0]:.1f}, column {found[1]:.1f}. Give that, "
        "or leave the centre out."
    )


@dataclass(frozen=True, eq=False)
class MirrorLines:
    """What a view says of its axis, without the fit."""

    view: View
    r_max: float

    @functools.cached_property
    def tilt(self) -> Tilt:
        return find_tilt(self.view)

    @property
    def is_tilted(self) -> bool:
        off = abs(self.tilt.angle - self.view.detector.axis) > _HARMLESS_TILT + 3 * self.tilt.error
        # The noise of a round image has a tilt too.
        return off and self.tilt.gain > SURE**2 and "axis" not in self.view.free

    @property
    def line(self) -> float:
        return self.tilt.angle if self.is_tilted else self.view.detector.axis

    @functools.cached_property
    def shells(self) -> Shells:
        """About that line."""
        detector = replace(self.view.detector, axis=self.line)
        return Shells.of(replace(self.view, detector=detector), self.r_max)


def wrong_kind_of_image(
    lines: MirrorLines, measurement: Measurement, alone: bool, elliptical: bool
) -> str | None:
    """A negative, a slice, or an image about another axis, any of which can be fitted well.

    An image that is not `alone` in its fit has its axis from the others if need be. Rings that
    seem `elliptical` speak less clearly of it, since a wrong axis too makes beta swing across them.
    """
    arrangement, view, axis = measurement.arrangement, lines.view, lines.view.detector.axis
    if measurement.annuli.harmonics.sines:  # an oblique probe leaves no mirror line
        return None
    cylindrical = arrangement.isotropic or arrangement.probing.omega % 180 == 0
    odds, hollow = lines.shells.odds_for_turning(cylindrical), lines.shells.negative_share.min()
    odds -= DECISIVE * elliptical
    if not cylindrical and arrangement.probing.alpha % 180:
        odds = 0.0  # a probe along the other mirror line makes that the axis of a round sample
    if _is_negative(view):
        if view.frame.background is not None:
            return (
                "{Image} is darker than its background image. Scale that to the same number of "
                "shots."
            )
        return (
            "{Image} is darker where the ions should be than around them. If it is a negative, "
            "dark on white, subtract it from its highest value."
        )
    if hollow > _HOLLOW and cylindrical:
        return (
            "{Image} is too dark inside its rings to be a projection. If it is a slice, or was "
            "inverted already, it needs no inversion; otherwise too much background was taken off."
        )
    if "axis" in view.free:
        if alone and odds > -DECISIVE and lines.tilt.error < ROUND:
            return (
                f"{{Image}} fits an axis of {upright(axis + 90):z.0f} degrees as well as the "
                f"{axis:z.0f} that was taken. Give the axis."
            )
    elif measurement.annuli.harmonics.odd and measurement.is_one_sided:
        return None  # where odd harmonics pass for a tilt of the even ones
    elif lines.is_tilted or odds > DECISIVE:
        preferred = upright(lines.line + 90 * (odds > DECISIVE / 2))
        option = "probe_axis" if arrangement.isotropic else "axis"
        return (
            f"{{Image}} prefers an axis of {preferred:z.0f} degrees to the {axis:g} that was used. "
            f'Set {option} to that, or to "auto".'
        )
    return None


def on_its_side(lines: MirrorLines) -> str | None:
    """A broad cloud fits either mirror line. Nobody may have chosen the vertical one, and ions
    gather along an axis more often than across it."""
    if lines.view.detector.axis or "axis" in lines.view.free or lines.tilt.contrast > -SURE:
        return None
    if lines.shells.odds_for_turning() < -DECISIVE / 2:
        return None
    return (
        "{Image} is wider than it is tall, and fits a horizontal axis as well as the vertical one "
        "that was used. If the polarisation was horizontal, set axis=90."
    )


def crossed_axes(estimate: Estimate) -> Iterator[str]:
    """Where the images of one fit, left to themselves, chose different mirror lines."""
    axes = [view.detector.axis for view in estimate.views if "axis" in view.free]
    if crossed := [axis for axis in axes if abs((axis - axes[0] + 90) % 180 - 90) > 45]:
        yield (
            f"The images were given axes of {axes[0]:z.0f} and {crossed[0]:z.0f} degrees, which "
            "cross. Each fits either line, so give axis and probe_axis."
        )


def _is_negative(view: View) -> bool:
    """Darker inside than a level surround. A sphere that overfills the frame has no such level."""
    cells = Cells.of(view, sectors=2)
    sums = np.array([a.sum(axis=1) for a in (cells.signal, cells.variance, cells.pixels)])
    within = np.cumsum(sums[2]) / sums[2].sum()
    part = np.digitize(within, [0.7, 0.85])
    signal, variance, pixels = (np.bincount(part, row, 3) for row in sums)
    inner, near, outer = signal / np.maximum(pixels, 1)
    noise = math.sqrt(np.sum(variance / np.maximum(pixels, 1) ** 2))
    return bool(
        near - inner > 2 * SURE * noise and abs(outer - near) < (near - inner) / 4 + 3 * noise
    )


def _radial_gain(measurement: Measurement, mean: np.ndarray) -> float:
    """The chi^2 that runs round the rings, finer along the radius than the Gaussians; or zero."""
    basis = measurement.renderer.basis
    if not radial_detail(measurement.view, basis.r_max, np.array([basis.spacing]))[0]:
        return 0.0  # a fit that the bounds hold back leaves such a misfit too
    weights, signal = measurement.weights(mean), mean - measurement.background
    rings = (4 * measurement.annuli.radius / basis.spacing).astype(int).ravel()
    score, information = (
        np.bincount(rings, (weights * signal * each).ravel())
        for each in (measurement.data - mean, signal)
    )
    seen = information > 0
    gain = float(np.sum(score[seen] ** 2 / information[seen] - 1))
    return gain if gain > _excess(measurement, mean) / 2 + SURE * np.sqrt(2 * seen.sum()) else 0.0


def _excess(measurement: Measurement, mean: np.ndarray) -> float:
    """The chi^2 that noise does not explain."""
    squares = (measurement.data - mean) ** 2 - measurement.variance(mean)
    return max(float(np.sum(measurement.weights(mean) * squares)), 0.0)


def best_remedy(
    estimate: Estimate, posterior: Posterior, measurement: Measurement, share: float, fixed: bool
) -> str | None:
    """Of the detector's terms that were held, the one that best explains the residuals.

    It must take this `share` of their excess chi^2. A term of many fields must take far more than
    one of few, since the distortion holds the ellipse. A finer basis competes with them if the user
    `fixed` the spacing. One that followed the image is blamed only if no term will do.
    """
    fitted = set(estimate.layout.detector_places(measurement.arrangement))
    held = [term for term in TERMS if term.remedy and not fitted & set(term.fields)]
    mean, names = estimate.mean(measurement), [name for term in held for name in term.fields]
    if not held:
        return None

    def columns(each: Measurement, cloud: Cloud) -> np.ndarray:
        if each is measurement:
            return each.detector_slopes(names, cloud)
        return np.zeros((len(names), *each.live.shape))

    (stage,) = (each for each in posterior.stages if measurement in each.problem.measurements)
    equations = stage.efficient_score(columns, systematics=False)
    best, least = None, share * _excess(measurement, mean) + SURE**2
    if not estimate.is_shrunk and (gain := _radial_gain(measurement, mean)):
        k_max = 2 * estimate.layout.basis.k_max
        best = f"Its rings are sharper than the Gaussians can follow. Set k_max={k_max}."
        least = gain if fixed else least
    for term in sorted(held, key=lambda term: len(term.fields)):
        own = np.eye(len(names))[:, np.isin(names, term.fields)]
        if (gain := ScoreTest.of(equations.along(own)).chi2) > least:
            best, least = term.remedy, _FAR_MORE * gain
    return best
