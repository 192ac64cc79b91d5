"""One image under one model: its pixels, their mean, their likelihood and their derivatives."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from vmijax._data.bins import PolarBins, turns
from vmijax._data.filters import blur
from vmijax._data.jacobian import Jacobian
from vmijax._data.likelihood import Gaussian, Likelihood, Poisson
from vmijax._data.view import View
from vmijax._model.annuli import Annuli
from vmijax._model.arrays import Array
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics
from vmijax._model.layout import Arrangement, Layout
from vmijax._model.renderer import Cloud, Derivatives, Renderer
from vmijax._model.terms import TERM_OF
from vmijax._threads import over_tiles

FLOOR = 0.05
"""Weights take no pixel to be emptier than this part of the mean of its annulus."""
_BOUNDED_FLOOR = 0.06
"""Of that floor. A bounded model follows Poisson's law this far down, which is its own accuracy."""
_SECTORS = 6
_FEW_TILES = 8
"""So many stay in the cache with all the shapes of a background."""
_MOVED_TOGETHER = 256
"""Tiles. The motions of all pixels at once would take more memory than the slopes do."""
_STEP = 1e-3
"""Of a central difference along the brightness and the squared recoil, which are all but linear."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """A view's pixels in tiles, with the renderer that models them."""

    renderer: Renderer
    background: Array
    arrangement: Arrangement
    view: View

    @classmethod
    def of(
        cls, view: View, basis: Basis, arrangement: Arrangement, harmonics: Harmonics | None = None
    ) -> "Measurement":
        frame = view.frame
        outer = basis.r_max * max((TERM_OF[name].reach for name in view.free), default=1.0)
        area = (frame.pitch / view.detector.magnification(*frame.grid)) ** 2
        gain = area if frame.gain is None else area * frame.gain
        model = arrangement.basis(basis), arrangement.probing
        coordinates = view.detector.coordinates(*frame.grid)  # the view would keep its own
        renderer = Renderer.of(*model, coordinates, frame.used, gain, outer, harmonics)
        return cls(renderer, _background(view, renderer.annuli), arrangement, view)

    def seeing(self, view: View) -> "Measurement":
        """The same pixels under other values, noise or background, less any that are NaN."""
        renderer, annuli = self.renderer, self.annuli
        if view.frame is not self.view.frame:
            missing = np.isnan(annuli.gather(view.frame.values))
            if missing.any():
                annuli = replace(annuli, pixel=np.where(missing, -1, annuli.pixel))
                renderer = replace(renderer, annuli=annuli, gain=renderer.gain * ~missing)
        return Measurement(renderer, _background(view, annuli), self.arrangement, view)

    def turned(self, omega: Array, alpha: Array) -> Renderer:
        """With the probe at other angles, which may be traced. They break the mirror symmetry."""
        renderer = self._with_sines
        table = renderer.probing.table_at(
            renderer.basis.orders, omega, alpha, renderer.annuli.harmonics
        )
        return replace(renderer, table=table)

    @functools.cached_property
    def _with_sines(self) -> Renderer:
        harmonics = replace(self.annuli.harmonics, sines=True)
        waves = harmonics.at(*self.coordinates)
        return replace(self.renderer, annuli=replace(self.annuli, waves=waves, harmonics=harmonics))

    def mean(self, cloud: Cloud) -> Array:
        """What each pixel is expected to hold, in tiles."""
        return self.renderer.signal(cloud) + self.background

    def mean_at(self, layout: Layout, vector: np.ndarray) -> np.ndarray:
        return self.mean(self.arrangement.cloud(layout.unravel(vector)))

    def smoothed(self) -> np.ndarray:
        """The data's local mean, over about a Gaussian's width, from which first weights come."""
        frame = self.view.frame
        return self.annuli.gather(
            blur(frame.values, 1.5 * self.renderer.basis.spacing / frame.pitch + 2)
        )

    @property
    def annuli(self) -> Annuli:
        return self.renderer.annuli

    @functools.cached_property
    def data(self) -> np.ndarray:
        return self.annuli.gather(self.view.frame.values)

    @functools.cached_property
    def live(self) -> np.ndarray:
        return self.annuli.gather(1.0)

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each slot."""
        rows, columns = map(np.take, self.view.frame.grid, self._indices)
        return rows, columns

    @functools.cached_property
    def _indices(self) -> tuple[np.ndarray, np.ndarray]:
        pixels = np.maximum(self.annuli.pixel, 0).astype(np.int32)
        rows = pixels // (width := self.view.frame.values.shape[1])
        return rows, pixels - width * rows

    @functools.cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of each slot."""
        return self.view.detector.coordinates(*self.positions)

    @functools.cached_property
    def all_round(self) -> np.ndarray:
        """Whether each annulus has pixels at every angle to the axis, or at its mirror image."""
        annuli, folded = self.annuli, (4 - 1e-12) * turns(*np.abs(self.coordinates))
        pixels = PolarBins.of(annuli.annulus[:, None], folded, _SECTORS).sums(self.live)
        area = 2 * np.pi * (annuli.width / self.view.frame.pitch) ** 2 * np.arange(annuli.count)
        # A small annulus has too few pixels to fill every sector.
        return pixels.all(axis=1) | (area < 20 * _SECTORS)

    @property
    def is_one_sided(self) -> bool:
        """Whether the pixels lie mostly to one side of the centre, as in half an image."""
        middle = np.hypot(*(np.sum(self.live * axis) for axis in self.coordinates))
        return bool(middle > np.sum(self.live * self.annuli.radius) / 4)

    @property
    def is_unmatched(self) -> bool:
        """Whether the signal whose image through the centre lies off the frame exceeds the noise
        of the whole. A model's misfit there then pulls on the centre."""
        detector, off = self.view.detector, False
        for line, grid, at in zip(
            self.positions, self.view.frame.grid, (detector.row, detector.column), strict=True
        ):
            off |= (2 * at - line < grid.min()) | (2 * at - line > grid.max())
        unmatched = np.sum((self.data - self.background) * off)
        return bool(unmatched > np.sqrt(self.variance(self.data).sum()))

    def image(self, values: np.ndarray) -> np.ndarray:
        """Values in tiles as an image, NaN where the fit has no pixel."""
        return self.annuli.scatter(values, self.view.frame.values.shape, np.nan)

    def by_annulus(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.annuli.annulus, values.sum(axis=1))

    @property
    def profile(self) -> tuple[np.ndarray, ...]:
        """In each annulus: the data less the background, their variance, and the pixels."""
        excess = self.data - self.background
        return tuple(map(self.by_annulus, (excess, self.variance(self.data), self.live)))

    @functools.cached_property
    def given_variance(self) -> np.ndarray | None:
        given = self.view.frame.variance
        return None if given is None else self.annuli.gather(given)

    @functools.cached_property
    def background_noise(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Of a measured background: its scatter about its local mean, and its variance."""
        frame = self.view.frame
        if frame.background_variance is None:
            return None
        return self.gather(frame.background_scatter), self.gather(frame.background_variance)

    def gather(self, image: Array) -> np.ndarray:
        return self.annuli.gather(image)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Of the data less the background."""
        scatter, added = self.background_noise or (0.0, 0.0)
        if self.given_variance is not None:
            return self.given_variance + added
        return self.live * self.view.noise.variance((mean - scatter) / self._pixels) + added

    @property
    def _pixels(self) -> np.ndarray | float:
        """Whose sum each value is."""
        return 1.0

    @functools.cached_property
    def one_ion(self) -> np.ndarray:
        """The variance of each value if its whole annulus held one ion. None is known better."""
        pixels = np.maximum(self.by_annulus(self.live), 1.0)[self.annuli.annulus, None]
        return self._pixels * self.view.noise.slope**2 / pixels * self.view.noise.local_floor

    def likelihood(self, mean: np.ndarray, bounded: bool = False) -> Likelihood:
        """That of the data; a Gaussian one takes its variances from `mean`.

        `bounded` says that the model cannot be negative.
        """
        if not self._is_counted:
            return Gaussian(self.data, self.weights(mean))
        unit, share = self.view.noise.slope, _BOUNDED_FLOOR if bounded else 1.0
        return Poisson(self.data, (self.live > 0) / unit, share * self._least_variance / unit)

    def weights(self, mean: np.ndarray, method: str = "gradient") -> np.ndarray:
        """The misfit's expected curvature. Like pBasex, the linear methods weight all pixels alike,
        unless a variance was given."""
        if self.given_variance is not None:
            return (self.live > 0) / np.maximum(self.variance(mean), 1e-300)
        if method != "gradient":
            return self.live
        return (self.live > 0) / np.maximum(self.variance(mean), self._least_variance)

    @property
    def _is_counted(self) -> bool:
        return self.view.noise.likelihood == "poisson" and self.background_noise is None

    @functools.cached_property
    def _least_variance(self) -> np.ndarray:
        """Weights that followed a fitted mean down to zero would hang on a few stray ions."""
        variance = self.variance(self.data)
        by_annulus = self.by_annulus(variance) / np.maximum(self.by_annulus(self.live), 1.0)
        level = by_annulus[self.annuli.annulus, None]
        # A measured noise is rough where the image is dark.
        if not (self.view.exact_noise and self.view.noise.local_floor):
            level = variance.sum() / self.live.sum()
        return np.maximum(FLOOR * self._pixels * level, self.one_ion)

    def magnification_slope(self, cloud: Cloud) -> np.ndarray:
        """The signal's derivative along the logarithm of a magnification, which keeps the ions."""
        annuli, cubics = self.annuli, self.renderer.cubics(cloud)
        # R d/dR + 2 of a cubic is a cubic, since R = width (annulus + (offset + 1) / 2).
        slope = np.zeros_like(cubics)
        slope[:, :-1] = polynomial.polyder(cubics, axis=1)
        middles, powers = 2 * np.arange(annuli.count) + 1, np.arange(cubics.shape[1])
        cubics = middles[:, None, None] * slope + (powers[:, None] + 2) * cubics
        return -self.renderer.gain * annuli.evaluate(cubics)

    def detector_slopes(self, names: Sequence[str], cloud: Cloud) -> np.ndarray:
        """The mean's derivative with respect to each named field of the detector."""
        # The many fields of a random one have a prior, beside which the rounding is nothing.
        many = any(TERM_OF[name].prior for name in names)
        slopes = np.zeros((len(names), *self.live.shape), np.float32 if many else float)
        if adding := [place for place, name in enumerate(names) if TERM_OF[name].adds_counts]:
            self._fill_shapes(slopes, adding, names)
        if not (moving := [name for name in names if not TERM_OF[name].adds_counts]):
            return slopes
        gradient = functools.cache(lambda: self.renderer.slopes(cloud, *self.coordinates))
        magnified = functools.cache(lambda: self.magnification_slope(cloud))
        rows, columns = self.positions
        for start in range(0, len(rows), _MOVED_TOGETHER):
            tiles = slice(start, start + _MOVED_TOGETHER)
            motions = self.view.detector.motions(moving, rows[tiles], columns[tiles])
            for name, (shift, growth) in zip(moving, motions, strict=True):
                slope = slopes[names.index(name), tiles]
                if shift is not None:
                    slope += gradient()[0][tiles] * shift[0] + gradient()[1][tiles] * shift[1]
                if growth is not None:
                    slope += magnified()[tiles] * growth
        return slopes

    def _fill_shapes(self, slopes: np.ndarray, places: list[int], names: Sequence[str]) -> None:
        """At these places, what one unit of each field of the background adds."""
        frame, (rows, columns), live = self.view.frame, self._indices, self.live
        grid = [line.ravel() for line in frame.grid]
        factors = (self.view.detector.factors(names[place], *grid) for place in places)
        by_row, by_column = (
            np.column_stack(f).astype(slopes.dtype) for f in zip(*factors, strict=True)
        )
        by_row *= frame.pitch**2

        def fill(tiles: slice) -> None:
            shapes = by_row.take(rows[tiles], axis=0) * by_column.take(columns[tiles], axis=0)
            shapes[live[tiles] == 0] = 0.0
            slopes[places, tiles] = np.moveaxis(shapes, -1, 0)

        over_tiles(fill, len(rows), _FEW_TILES)

    def derivatives(self, cloud: Cloud, with_probe: bool = False) -> Derivatives:
        return self.renderer.derivatives(cloud, with_probe)

    def linearise(self, layout: Layout, vector: np.ndarray, blocks: Collection[str]) -> Jacobian:
        """The mean's derivative along its own density and these blocks."""
        arrangement = self.arrangement
        cloud = arrangement.cloud(layout.unravel(vector))

        def slope(place: int) -> np.ndarray:
            step = _STEP * (np.arange(len(vector)) == place)
            after, before = (self.mean_at(layout, vector + sign * step) for sign in (1, -1))
            return (after - before) / (2 * _STEP)

        with_probe = "probe_beta" in blocks and len(layout.probing.orders) > 1
        places = layout.detector_places(arrangement) if "detector" in blocks else {}
        scalars = [*layout.places("recoil_squared")] * ("recoil_squared" in blocks)
        if "brightness" in blocks and arrangement.number:
            scalars.append(layout.places("brightness")[arrangement.number - 1])
        columns = self.detector_slopes(tuple(places), cloud)
        if scalars:
            columns = np.concatenate([columns, [slope(place) for place in scalars]])
        separated = layout.places(arrangement.density, *["probe_beta"] * with_probe)
        return Jacobian(
            self.renderer,
            self.derivatives(cloud, with_probe),
            columns,
            np.array([*separated, *places.values(), *scalars]),
        )


def _background(view: View, annuli: Annuli) -> np.ndarray:
    frame = view.frame
    total = view.stray if frame.background is None else view.stray + frame.background
    return annuli.gather(np.broadcast_to(total, frame.values.shape) if np.ndim(total) else total)
