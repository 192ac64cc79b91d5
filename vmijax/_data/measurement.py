"""One image under one model: the only place where a mean image is made."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from vmijax._data.likelihood import Gaussian, Likelihood, Poisson
from vmijax._data.view import View
from vmijax._model.annuli import Annuli
from vmijax._model.arrays import Array
from vmijax._model.background import SHAPES
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics
from vmijax._model.layout import Arrangement, Layout
from vmijax._model.renderer import Cloud, Derivatives, Renderer

FLOOR = 0.05
"""Weights take no pixel to be emptier than this part of the mean."""
_BACKGROUND_MARGIN = 1.25
_SECTORS = 6


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Measurement:
    """A view's pixels in tiles, with the renderer that models them.

    As a pytree it drops the view, so a compiled program sees only what `mean` needs.
    """

    renderer: Renderer
    background: Array
    arrangement: Arrangement
    view: View = None  # type: ignore[assignment]

    # register_dataclass cannot drop a field in JAX 0.8.0.
    def tree_flatten(self) -> tuple[tuple[Renderer, Array, Arrangement], None]:
        return (self.renderer, self.background, self.arrangement), None

    @classmethod
    def tree_unflatten(
        cls, _: None, children: tuple[Renderer, Array, Arrangement]
    ) -> "Measurement":
        return cls(*children)

    @classmethod
    def of(
        cls, view: View, basis: Basis, arrangement: Arrangement, harmonics: Harmonics | None = None
    ) -> "Measurement":
        frame = view.frame
        # A background is told from signal by the pixels beyond the basis.
        outer = basis.r_max * (_BACKGROUND_MARGIN if set(SHAPES) & set(view.free) else 1.0)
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

    def mean(self, cloud: Cloud) -> Array:
        """What each pixel is expected to hold, in tiles."""
        return self.renderer.signal(cloud) + self.background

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
        frame = self.view.frame
        row, column = np.divmod(np.maximum(self.annuli.pixel, 0), frame.values.shape[1])
        return frame.origin[0] + frame.pitch * row, frame.origin[1] + frame.pitch * column

    @functools.cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of each slot."""
        return self.view.detector.coordinates(*self.positions)

    @functools.cached_property
    def all_round(self) -> np.ndarray:
        """Whether each annulus has pixels at every angle to the axis, or at its mirror image."""
        y, z = np.abs(self.coordinates)
        sector = np.minimum(np.arctan2(y, z) * (2 * _SECTORS / np.pi), _SECTORS - 1).astype(int)
        cells = (self.annuli.annulus[:, None] * _SECTORS + sector).ravel()
        pixels = np.bincount(cells, self.live.ravel(), self.annuli.count * _SECTORS)
        area = (
            np.pi
            * (self.annuli.width / self.view.frame.pitch) ** 2
            * 2
            * np.arange(self.annuli.count)
        )
        # A small annulus has too few pixels to fill every sector.
        return pixels.reshape(-1, _SECTORS).all(axis=1) | (area < 20 * _SECTORS)

    @property
    def is_one_sided(self) -> bool:
        """Whether the pixels lie mostly to one side of the centre, as in half an image."""
        middle = np.hypot(*(np.sum(self.live * axis) for axis in self.coordinates))
        return bool(middle > np.sum(self.live * self.annuli.radius) / 4)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Values in tiles as an image, NaN where the fit has no pixel."""
        return self.annuli.scatter(values, self.view.frame.values.shape, np.nan)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        given = self.view.frame.variance
        if given is None:
            return self.live * self.view.noise.variance(mean)
        return self.annuli.gather(given)

    def likelihood(self, mean: np.ndarray) -> Likelihood:
        """The likelihood of the data; a Gaussian one takes its variances from `mean`."""
        noise, pixels = self.view.noise, self.live.sum()
        if noise.likelihood == "poisson":
            return Poisson(self.data, self.live / noise.slope, FLOOR * self.data.sum() / pixels)
        variance = self.variance(mean)
        least = FLOOR * variance.sum() / pixels if self.view.frame.variance is None else 1e-300
        return Gaussian(self.data, self.live / np.maximum(variance, least))

    def detector_slopes(self, names: tuple[str, ...], cloud: Cloud) -> np.ndarray:
        """The mean's derivative with respect to each named field of the detector."""
        detector, slopes = self.view.detector, np.empty((len(names), *self.live.shape))
        moving = [name for name in names if name not in SHAPES]
        motions = detector.motions(moving, *self.positions) if moving else iter(())
        if moving:
            along_y, along_z = self.renderer.slopes(cloud, *self.coordinates)
        signal = functools.cache(lambda: self.renderer.signal(cloud))
        for slope, name in zip(slopes, names, strict=True):
            if name in SHAPES:
                shape = SHAPES[name](detector, *self.positions)
                slope[:] = self.live * self.view.frame.pitch**2 * shape
                continue
            dy, dz, growth = next(motions)
            slope[:] = along_y * dy + along_z * dz
            if np.ndim(growth):
                slope -= 2 * growth * signal()
        return slopes

    def linearise(
        self, layout: Layout, vector: np.ndarray, blocks: Collection[str]
    ) -> tuple["Jacobian", np.ndarray]:
        """The mean's derivative along its own density and these blocks, and the places of those."""
        arrangement = self.arrangement

        def cloud(vector: np.ndarray) -> Cloud:
            return arrangement.cloud(layout.unravel(vector))

        def slope(place: int) -> np.ndarray:
            step = 1e-3 * (np.arange(layout.size) == place)
            after, before = (self.mean(cloud(vector + sign * step)) for sign in (1, -1))
            return (after - before) / 2e-3

        with_probe = "probe_beta" in blocks and len(layout.probing.orders) > 1
        places = layout.detector_places(arrangement) if "detector" in blocks else {}
        scalars = [*layout.places("recoil_squared")] * ("recoil_squared" in blocks)
        if "brightness" in blocks and arrangement.number:
            scalars.append(layout.places("brightness")[arrangement.number - 1])
        columns = [*self.detector_slopes(tuple(places), cloud(vector)), *map(slope, scalars)]
        jacobian = Jacobian(
            self.renderer,
            self.renderer.derivatives(cloud(vector), with_probe),
            np.reshape(columns, (-1, *self.live.shape)),
        )
        separated = layout.places(arrangement.density, *["probe_beta"] * with_probe)
        return jacobian, np.array([*separated, *places.values(), *scalars])


class Jacobian(NamedTuple):
    """The derivative J of a mean image: in separated form, then `columns` of whole images."""

    renderer: Renderer
    separated: Derivatives
    columns: np.ndarray

    def normal(self, weights: np.ndarray, fisher: np.ndarray | None = None) -> np.ndarray:
        """J^T diag(weights) J. `fisher` is its separated block, if that is known."""
        fisher = self.renderer.fisher(weights, self.separated) if fisher is None else fisher
        if not len(self.columns):
            return fisher
        cross = self.pull_back(self.columns * weights)
        return np.block([[fisher, cross[:, : len(fisher)].T], [cross]])

    def pull_back(self, images: np.ndarray) -> np.ndarray:
        """J^T image, for each of a few images."""
        direct = np.tensordot(images, self.columns, axes=((1, 2), (1, 2)))
        return np.hstack([self.renderer.pull_back(images, self.separated), direct])


def _background(view: View, annuli: Annuli) -> np.ndarray:
    frame = view.frame
    stray = view.detector.stray(*frame.grid) * frame.pitch**2
    total = stray if frame.background is None else stray + frame.background
    return annuli.gather(np.broadcast_to(total, frame.values.shape) if np.ndim(total) else total)
