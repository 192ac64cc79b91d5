"""One image together with everything needed to model its pixels."""

import functools
from dataclasses import dataclass, field

import numpy as np

from vmijax._data.likelihood import Gaussian, Likelihood, Poisson
from vmijax._data.view import View
from vmijax._model.annuli import Annuli, annulus_kernel, annulus_width
from vmijax._model.basis import Basis
from vmijax._model.harmonics import Harmonics, angular_table
from vmijax._model.renderer import Renderer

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
class Exposure:
    """A view's pixels in tiles, ready for a fit in one basis. It serves any frame of that shape."""

    view: View
    renderer: Renderer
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
        annuli = Annuli.sort(*view.coordinates, frame.used, outer, annulus_width(basis), harmonics)
        renderer = Renderer(
            basis,
            annuli,
            annulus_kernel(basis, annuli.count, harmonics.degree, harmonics.odd),
            angular_table(basis.orders, probing.orders, *angles, harmonics),
            frame.pitch**2 * annuli.gather(1.0 if frame.gain is None else frame.gain),
        )
        return cls(view, renderer, probing)

    @property
    def annuli(self) -> Annuli:
        return self.renderer.annuli

    @functools.cached_property
    def data(self) -> np.ndarray:
        return self.annuli.gather(self.view.frame.values)

    @functools.cached_property
    def live(self) -> np.ndarray:
        return self.annuli.gather(1.0)

    @functools.cached_property
    def background(self) -> np.ndarray:
        frame = self.view.frame
        flat = self.view.detector.background * frame.pitch**2
        return self.annuli.gather(flat if frame.background is None else flat + frame.background)

    @functools.cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each slot."""
        frame = self.view.frame
        row, column = np.divmod(np.maximum(self.annuli.pixel, 0), frame.values.shape[1])
        return frame.origin[0] + frame.pitch * row, frame.origin[1] + frame.pitch * column

    @functools.cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of each slot."""
        return self.view.detector.coordinates(*self.positions)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Values in tiles as an image, NaN where the fit has no pixel."""
        return self.annuli.scatter(values, self.view.frame.values.shape, np.nan)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        given = self.view.frame.variance
        return (
            self.live * self.view.noise.variance(mean)
            if given is None
            else self.annuli.gather(given)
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
            along_y, along_z = self.renderer.slopes(coefficients, beta, *self.coordinates)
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
        """J^T W J over the renderer's parameters, then one for each template."""
        fisher = self.renderer.fisher(weights, shells)
        if not len(templates):
            return fisher
        cross = self.pull_back(templates * weights, shells, templates)
        return np.block([[fisher, cross[:, : len(fisher)].T], [cross]])

    def pull_back(
        self, images: np.ndarray, shells: np.ndarray, templates: np.ndarray
    ) -> np.ndarray:
        """J^T image for each image, in the order of `normal_matrix`."""
        direct = np.tensordot(images, templates, axes=((1, 2), (1, 2)))
        return np.hstack([self.renderer.pull_back(images, shells), direct])
