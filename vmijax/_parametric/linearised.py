"""The images of a fit, reduced to sums over annuli about one model.

Each mean image is the measurement's own, for the layout's vector, plus the signal of a `Model`. At
fixed weights the misfit is a quadratic form in that vector and in the model's cubics, so the steps
of a fit need no pixels. Taking the weights again from the result leads to the maximum likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vmijax._data.measurement import Jacobian, Measurement
from vmijax._inference.estimate import Estimate
from vmijax._inference.objective import add_at
from vmijax._model.harmonics import Harmonics
from vmijax._model.parameters import Parameters
from vmijax._parametric.grid import Grid


class Model(Protocol):
    """A density with a few `values`. `apparatus` holds the probe, the brightness and the recoil."""

    @property
    def has_own_probe(self) -> bool:
        """Whether its detection function is among its values, and not the layout's."""

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the precision of each value."""

    def needs(self, measurement: Measurement) -> tuple[int, Harmonics]:
        """The `Grid` that resolves it."""

    def allows(self, values: np.ndarray) -> bool: ...

    def cubics(self, values: np.ndarray, grid: Grid, apparatus: Parameters) -> np.ndarray:
        """[annulus, power x h]."""

    def slopes(self, values: np.ndarray, grid: Grid, apparatus: Parameters) -> np.ndarray:
        """The derivatives of `cubics`, along a last axis."""

    def in_basis(self, values: np.ndarray) -> np.ndarray:
        """A vector of the layout that holds the closest densities, and zero elsewhere."""


@dataclass(frozen=True, eq=False)
class Image:
    """One measurement at the point of linearisation."""

    grid: Grid
    cubics: np.ndarray
    mean: np.ndarray
    jacobian: Jacobian
    places: np.ndarray

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        grid: Grid,
        model: Model,
        values: np.ndarray | None,
        vector: np.ndarray,
        blocks: Sequence[str],
    ) -> "Image":
        """Without `values` the model adds nothing, as in the free fit."""
        layout, measurement = estimate.layout, grid.measurement

        def cubics(vector: np.ndarray) -> np.ndarray:
            if values is None:
                return np.zeros(grid.shape)
            return model.cubics(values, grid, layout.unravel(vector))

        def mean(vector: np.ndarray) -> np.ndarray:
            cloud = measurement.arrangement.cloud(layout.unravel(vector))
            return measurement.mean(cloud) + grid.signal(cubics(vector))

        whole = vector if values is None else vector + model.in_basis(values)
        jacobian, places = measurement.linearise(layout, whole, blocks)
        if model.has_own_probe and jacobian.separated.probe is not None:
            rest = measurement.arrangement.cloud(layout.unravel(vector))
            jacobian = jacobian._replace(separated=measurement.renderer.derivatives(rest, True))
        total = mean(vector)
        last = places[len(places) - len(jacobian.columns) :]
        for column, place in zip(jacobian.columns, last, strict=True):
            if place in layout.places("detector"):
                total = total + (vector[place] - estimate.vector[place]) * column
            else:
                # Recoil looks much like a change of g, so its slope must be this model's own.
                step = 1e-3 * (np.arange(layout.size) == place)
                column[:] = (mean(vector + step) - mean(vector - step)) / 2e-3
        return cls(grid, cubics(vector), total, jacobian, places)

    @property
    def weights(self) -> np.ndarray:
        return self.grid.measurement.likelihood(self.mean).weights(self.mean)

    @property
    def residual(self) -> np.ndarray:
        return self.grid.measurement.data - self.mean


class Metric:
    """Weighted products of changes to the images, made by the vector or by cubics."""

    def __init__(self, images: Sequence[Image], weights: Sequence[np.ndarray], size: int) -> None:
        self.images, self.normal = images, np.zeros((size, size))
        self._grams, self._columns = [], []
        for image, weight in zip(images, weights, strict=True):
            add_at(self.normal, image.places, image.jacobian.normal(weight))
            self._grams.append(image.grid.gram(weight))
            sums = [image.grid.sums(weight * column) for column in image.jacobian.columns]
            self._columns.append(np.reshape(sums, (len(sums), np.prod(image.grid.shape))))

    def products(self, cubics: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Of a few changes [annulus, power x h, change]: with each other, and with the vector's."""
        count = cubics[0].shape[-1]
        own, cross = np.zeros((count, count)), np.zeros((len(self.normal), count))
        for image, gram, columns, change in zip(
            self.images, self._grams, self._columns, cubics, strict=True
        ):
            sums, flat = gram @ change, change.reshape(-1, count)
            own += flat.T @ sums.reshape(-1, count)
            renderer, separated, _ = image.jacobian
            pulled = renderer.pull_back_sums(image.grid.coarsened(sums), separated)
            cross[image.places] += np.vstack([pulled.T, columns @ flat])
        return own, cross


class Linearised:
    """The quadratic form about the layout's `vector` plus the model at `values`."""

    def __init__(
        self,
        estimate: Estimate,
        model: Model,
        values: np.ndarray | None,
        vector: np.ndarray,
        blocks: Sequence[str],
        earlier: "Linearised | None" = None,
    ) -> None:
        self.estimate, self.vector = estimate, vector
        self.apparatus = estimate.layout.unravel(vector)
        reusable = earlier is not None and earlier.resolves(model)
        grids = (
            [image.grid for image in earlier.images]
            if earlier is not None and reusable
            else [Grid.of(each, *model.needs(each)) for each in estimate.measurements]
        )
        self.images: list[Image] = [
            Image.of(estimate, grid, model, values, vector, blocks) for grid in grids
        ]
        weights = [image.weights for image in self.images]
        self.metric = Metric(self.images, weights, len(vector))
        self.score, self.sums = np.zeros_like(vector), []
        for image, weight in zip(self.images, weights, strict=True):
            self.score[image.places] += image.jacobian.pull_back((weight * image.residual)[None])[0]
            self.sums.append(image.grid.sums(weight * image.residual))

    def resolves(self, model: Model) -> bool:
        grids = (image.grid for image in self.images)
        return all((g.split, g.annuli.harmonics) == model.needs(g.measurement) for g in grids)
