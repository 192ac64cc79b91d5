"""One image together with everything needed to model its pixels."""

import functools
from dataclasses import dataclass, field

import numpy as np

from vmijax._inference.frame import Frame
from vmijax._inference.likelihood import Gaussian, Likelihood, Poisson
from vmijax._inference.noise import Noise
from vmijax._model.basis import Basis
from vmijax._model.detector import Detector
from vmijax._model.harmonics import Harmonics, angular_table
from vmijax._model.imager import Imager
from vmijax._model.rings import Rings, ring_kernel, ring_width

_FLOOR = 0.05
"""Weights take no pixel to be emptier than this part of the mean."""
_BACKGROUND_MARGIN = 1.25


@dataclass(frozen=True)
class Probing:
    """The Legendre orders of a detection function, and where its axis points."""

    orders: tuple[int, ...] = (0,)
    omega: float = 0.0
    alpha: float = 0.0


@dataclass(frozen=True, eq=False)
class View:
    """A frame, its noise and its detector, of which the fields named in `free` are fitted."""

    frame: Frame
    detector: Detector
    noise: Noise
    free: tuple[str, ...] = ()
    seeks_background: bool = False
    """Whether to fit a flat background as soon as one is seen."""

    @functools.cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of every pixel."""
        return self.detector.coordinates(*self.frame.grid)

    @functools.cached_property
    def radius(self) -> np.ndarray:
        y, z = self.coordinates
        return np.sqrt(y**2 + z**2)

    @property
    def exact_noise(self) -> bool:
        """Whether the noise is known, as it is for counts, and not estimated."""
        return bool(self.noise.unit) or self.frame.variance is not None

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Each pixel's variance, for a mean of the frame's shape."""
        return self.noise.variance(mean) if self.frame.variance is None else self.frame.variance


@dataclass(frozen=True, eq=False)
class Exposure:
    """A view's pixels in tiles, ready for a fit in one basis. It serves any frame of that shape."""

    view: View
    imager: Imager
    probing: Probing = field(default_factory=Probing)

    @classmethod
    def of(
        cls, view: View, basis: Basis, probing: Probing, harmonics: Harmonics | None = None
    ) -> "Exposure":
        angles = probing.omega, probing.alpha
        harmonics = harmonics or Harmonics.of(basis.orders, probing.orders, *angles)
        frame = view.frame
        # A flat background is told from signal by the pixels beyond the basis.
        outer = basis.r_max * (_BACKGROUND_MARGIN if "background" in view.free else 1.0)
        rings = Rings.sort(*view.coordinates, frame.used, outer, ring_width(basis), harmonics)
        imager = Imager(
            basis,
            rings,
            ring_kernel(basis, rings.count, harmonics.degree, harmonics.odd),
            angular_table(basis.orders, probing.orders, *angles, harmonics),
            frame.pitch**2 * rings.gather(1.0 if frame.gain is None else frame.gain),
        )
        return cls(view, imager, probing)

    @property
    def rings(self) -> Rings:
        return self.imager.rings

    @functools.cached_property
    def data(self) -> np.ndarray:
        return self.rings.gather(self.view.frame.values)

    @functools.cached_property
    def live(self) -> np.ndarray:
        return self.rings.gather(1.0)

    @functools.cached_property
    def background(self) -> np.ndarray:
        frame = self.view.frame
        flat = self.view.detector.background * frame.pitch**2
        return self.rings.gather(flat if frame.background is None else flat + frame.background)

    @functools.cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each slot."""
        frame = self.view.frame
        row, column = np.divmod(np.maximum(self.rings.pixel, 0), frame.values.shape[1])
        return frame.origin[0] + frame.pitch * row, frame.origin[1] + frame.pitch * column

    @functools.cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of each slot."""
        return self.view.detector.coordinates(*self.positions)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Values in tiles as an image, NaN where the fit has no pixel."""
        return self.rings.scatter(values, self.view.frame.values.shape, np.nan)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        given = self.view.frame.variance
        return (
            self.live * self.view.noise.variance(mean)
            if given is None
            else self.rings.gather(given)
        )

    def likelihood(self, mean: np.ndarray) -> Likelihood:
        """The likelihood of the data; a Gaussian one takes its variances from `mean`."""
        noise, pixels = self.view.noise, self.live.sum()
        if noise.likelihood == "poisson":
            return Poisson(self.data, self.live / noise.slope, _FLOOR * self.data.sum() / pixels)
        variance = self.variance(mean)
        least = _FLOOR * variance.sum() / pixels if self.view.frame.variance is None else 1e-300
        return Gaussian(self.data, self.live / np.maximum(variance, least))

    def templates(
        self, names: tuple[str, ...], coefficients: np.ndarray, beta: np.ndarray
    ) -> np.ndarray:
        """The image's derivative with respect to each named field of the detector."""
        templates = np.empty((len(names), *self.live.shape))
        if set(names) - {"background"}:
            along_y, along_z = self.imager.slopes(coefficients, beta, *self.coordinates)
        for template, name in zip(templates, names, strict=True):
            if name == "background":
                template[:] = self.live * self.view.frame.pitch**2
            else:
                dy, dz = self.view.detector.motion(name, *self.positions)
                template[:] = along_y * dy + along_z * dz
        return templates

    def normal_matrix(
        self, weights: np.ndarray, shells: np.ndarray, templates: np.ndarray
    ) -> np.ndarray:
        """J^T W J over the imager's parameters, then one for each template."""
        fisher = self.imager.fisher(weights, shells)
        if not len(templates):
            return fisher
        cross = self.pull_back(templates * weights, shells, templates)
        return np.block([[fisher, cross[:, : len(fisher)].T], [cross]])

    def pull_back(
        self, images: np.ndarray, shells: np.ndarray, templates: np.ndarray
    ) -> np.ndarray:
        """J^T image for each image, in the order of `normal_matrix`."""
        direct = np.tensordot(images, templates, axes=((1, 2), (1, 2)))
        return np.hstack([self.imager.pull_back(images, shells), direct])
