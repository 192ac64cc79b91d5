"""All that a scan takes from a frame's pixels, by a gather and a matrix product.

A frame is reduced to sums over each annulus of value x offset^power x harmonic. Some are the
right-hand side of the linear fit. The rest give <cos^2 theta_2D> and test the fit, since the model
predicts them too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmijax._data.measurement import Measurement
from vmijax._data.noise import Noise
from vmijax._model.annuli import POWERS, Annuli

SUSPECT = 5.5
"""Standard deviations of a residual that chance does not give in a scan of thousands of frames."""
_POOLS = (1, 4, 16)
"""Annuli that are tested together."""
_MODEL_ACCURACY = 3e-3
_BAND = 512
"""Tiles that are gathered together. The rows of a frame that they lie in fit in the cache."""


class _Sum(NamedTuple):
    power: int
    order: int
    sine: bool = False
    weighted: bool = False
    """By the fit's weights times the gain; otherwise the gain is divided out."""


_FLAT = [_Sum(power, order) for power in range(POWERS) for order in (0, 2, 4)]
_ASKEW = [_Sum(0, 1), _Sum(0, 1, sine=True), _Sum(0, 2, sine=True)]


def _pools(count: int) -> sparse.csr_array:
    """Sums over runs of annuli, which overlap by half: [pool, annulus]."""
    runs = [(at, size) for size in _POOLS for at in range(0, count - size + 1, max(size // 2, 1))]
    (start, size), annulus = np.transpose(runs)[..., None], np.arange(count)
    return sparse.csr_array((annulus >= start) & (annulus < start + size), dtype=float)


def _from_the_top(annuli: Annuli) -> tuple[np.ndarray, list[tuple[slice, slice, np.ndarray]]]:
    """The tiles' order down the frame, and each band's tiles, pixels, and slots among those."""
    # A spare slot has no weight, but must not point at a NaN.
    last = annuli.pixel.max(axis=1, keepdims=True)
    pixel = np.where(annuli.pixel < 0, np.where(last < 0, last.max(), last), annuli.pixel)
    order, bands = np.argsort(pixel.mean(axis=1), kind="stable"), []
    for start in range(0, len(order), _BAND):
        own = pixel[order[tiles := slice(start, start + _BAND)]]
        bands.append((tiles, slice(own.min(), own.max() + 1), own - own.min()))
    return order, bands


class AnnulusSums:
    """The sums to test a fit, and, given its `weights` in tiles, those to make a linear one.

    A `gauge`, also in tiles, adds a last sum of value x gauge.
    """

    def __init__(
        self,
        measurement: Measurement,
        weights: np.ndarray | None = None,
        gauge: np.ndarray | None = None,
    ) -> None:
        self._measurement, annuli, frame = measurement, measurement.annuli, measurement.view.frame
        basis, harmonics = measurement.renderer.basis, annuli.harmonics
        self._per_gain = annuli.gather(1.0 if frame.gain is None else 1 / frame.gain)
        top = max(basis.orders)
        higher = [_Sum(0, m) for m in range(top + 1, top + 3) if basis.odd or m % 2 == 0]
        self._tests = list(dict.fromkeys(_FLAT + _ASKEW + higher))
        self._higher = [self._tests.index(term) for term in higher]

        fitting, gain = [], measurement.renderer.gain
        if weights is not None:
            plain = frame.variance is None and np.all(gain[gain != 0] == frame.pitch**2)
            waves = [(m, False) for m in harmonics.orders] + [
                (m, True) for m in harmonics.orders[1:]
            ]
            fitting = [
                _Sum(power, order, sine, not plain)
                for power in range(POWERS)
                for order, sine in waves[: harmonics.count]
            ]
        terms = list(dict.fromkeys(self._tests + fitting))
        self._fitting = [terms.index(term) for term in fitting]

        tiles, self._bands = _from_the_top(annuli)
        self._tiles_to_annuli = sparse.csr_array(
            (np.ones(len(tiles)), (annuli.annulus[tiles], np.arange(len(tiles))))
        )
        # Single precision halves the time. Each sum is over one tile, so it keeps six digits.
        self._table = np.empty((*annuli.pixel.shape, len(terms) + (gauge is not None)), np.float32)
        if gauge is not None:
            self._table[..., -1] = gauge[tiles]
        angle, cross, squares = np.arctan2(*measurement.coordinates), [], []
        has_angle = annuli.radius > 1e-9
        for column, term in enumerate(terms):
            wave = (np.sin if term.sine else np.cos)(term.order * angle)
            wave *= math.prod([annuli.offset] * term.power) * (has_angle if term.order else 1)
            if term.weighted:
                wave *= weights * measurement.renderer.gain / frame.pitch**2
            else:
                wave *= self._per_gain
            self._table[..., column] = wave[tiles]
            if term in self._tests:
                cross.append(
                    annuli.sums(wave * measurement.renderer.gain).reshape(annuli.count, -1)
                )
                squares.append(measurement.by_annulus(wave**2))
        self._cross, self._squares = np.stack(cross, axis=1), np.stack(squares, axis=1)

        self._pools, shape = _pools(annuli.count), frame.values.shape
        detector = replace(measurement.view.detector, background=0.0)
        known = np.zeros(shape) + detector.stray(*frame.grid) * frame.pitch**2
        known += 0.0 if frame.background is None else frame.background
        self._known, self.of_level = self._raw([known, np.full(shape, frame.pitch**2)])
        self._pixels = np.maximum(measurement.by_annulus(self._per_gain), 1e-300)
        self._given = None
        if frame.variance is not None:
            self._given = (
                measurement.by_annulus(annuli.gather(frame.variance) * self._per_gain)
                / self._pixels
            )

    def __call__(self, images: Sequence[np.ndarray]) -> np.ndarray:
        """The sums of each image, less the background image: [image, annulus, term]."""
        return self._raw(images) - self._known

    def for_fit(self, sums: np.ndarray) -> np.ndarray:
        """What `Annuli.sums` gives for the weighted images: [image, annulus, power, h]."""
        area = self._measurement.view.frame.pitch**2
        return area * sums[..., self._fitting].reshape(*sums.shape[:-1], POWERS, -1)

    def flat(self, sums: np.ndarray) -> np.ndarray:
        """Of 1, cos(2 Theta) and cos(4 Theta): [image, annulus, power, 3]."""
        return sums[..., : len(_FLAT)].reshape(*sums.shape[:-1], POWERS, 3).astype(np.float32)

    def residuals(
        self, sums: np.ndarray, cubics: np.ndarray, backgrounds: np.ndarray, noises: Sequence[Noise]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each fit's largest residual in standard deviations, and that beyond its orders.

        `sums` are free of the flat `backgrounds`, and `cubics` are the fitted harmonics.
        """
        count, sums = len(sums), sums.swapaxes(0, 1)  # annuli first, as they lie in memory
        flattened = cubics.reshape(count, len(sums), -1).swapaxes(0, 1)
        residual = sums[..., : len(self._tests)] - flattened @ self._cross.mT
        measured = sums[..., 0].T + self._known[:, 0] + np.outer(backgrounds, self.of_level[:, 0])
        per_pixel = [
            noise.variance(level) if self._given is None else self._given
            for noise, level in zip(noises, measured / self._pixels, strict=True)
        ]
        # In an aligned image the noise gathers where the cosines are largest.
        squares = self._squares * [[1.0 + (0 < term.order <= 4) for term in self._tests]]
        variance = np.transpose(per_pixel)[..., None] * squares[:, None]
        one_count = np.array([noise.slope for noise in noises])[:, None] ** 2
        excess, spread, allowance = (
            (self._pools @ a.reshape(len(a), -1)).reshape(-1, count, a.shape[-1])
            for a in (residual, variance, _MODEL_ACCURACY * sums[..., :1])
        )
        # A fit spreads some of the noise of the bright annuli into the empty ones.
        spread += 3 * one_count + 0.05 * variance.mean(axis=0) + 1e-300
        spread += allowance**2
        worst = np.sqrt((excess**2 / spread).max(axis=0))
        return worst.max(axis=1), worst[:, self._higher].max(axis=1)

    def _raw(self, images: Sequence[np.ndarray]) -> np.ndarray:
        images, (count, slots, columns) = [*map(np.ravel, images)], self._table.shape
        room = np.empty((len(images), min(count, _BAND), slots), np.float32)
        by_tile = np.empty((count, len(images), columns), np.float32)
        with np.errstate(invalid="ignore", over="ignore"):  # such frames show as sums of NaN
            for tiles, pixels, places in self._bands:
                gathered = room[:, : len(places)]
                for image, own in zip(images, gathered, strict=True):
                    image[pixels].astype(np.float32, copy=False).take(places, out=own, mode="wrap")
                np.matmul(gathered.swapaxes(0, 1), self._table[tiles], out=by_tile[tiles])
        by_annulus = self._tiles_to_annuli @ by_tile.reshape(len(by_tile), -1)
        return by_annulus.reshape(-1, *by_tile.shape[1:]).swapaxes(0, 1)
