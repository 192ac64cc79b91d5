"""An image in polar cells, whose mean is the free fit's model plus that of a parametric density.

It is linear in the layout's vector about one point, and has fixed weights, so that the costly part
of its Fisher matrix serves every step. Taking both again from the result leads to the maximum
likelihood.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np

from vmijax._data.jacobian import Jacobian
from vmijax._data.likelihood import Gaussian
from vmijax._data.measurement import Measurement
from vmijax._data.pooled import Pooled
from vmijax._inference.estimate import Estimate
from vmijax._model.harmonics import Harmonics
from vmijax._model.layout import Layout
from vmijax._model.parameters import Parameters

PIXEL_VARIANCE = 1 / 12
"""Of a hit's place within its pixel, along each side. The forward model is taken at the pixels'
middles, so a density must be blurred by this much before it is rendered."""
_STEP = 1e-3


class Model(Protocol):
    """A density with a few `values`. `apparatus` holds the probe, the brightness and the recoil."""

    @property
    def has_own_probe(self) -> bool:
        """Whether its detection function is among its values, and not the layout's."""

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the precision of each value."""

    def needs(self, measurement: Measurement) -> tuple[int, Harmonics]:
        """How many times narrower its annuli must be, and its harmonics."""

    def allows(self, values: np.ndarray) -> bool: ...

    def cubics(self, values: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        """In the `fine` annuli of the cells: [annulus, power, h]."""

    def slopes(self, values: np.ndarray, cells: Pooled, apparatus: Parameters) -> np.ndarray:
        """The derivatives of `cubics`, along a first axis."""

    def in_basis(self, values: np.ndarray) -> np.ndarray:
        """A vector of the layout that holds the closest densities, and zero elsewhere."""


@dataclass(frozen=True, eq=False)
class Modelled(Pooled):
    """In its vector, the model's values follow the layout's blocks.

    Attributes:
        about: The layout's vector at which `jacobian` was taken.
        rest: The mean there, without the model.
    """

    model: Model = field(kw_only=True)
    about: np.ndarray = field(kw_only=True)
    rest: np.ndarray = field(kw_only=True)
    jacobian: Jacobian = field(kw_only=True)
    gaussian: Gaussian = field(kw_only=True)

    @classmethod
    def of_cells(
        cls,
        cells: Pooled,
        estimate: Estimate,
        model: Model,
        values: np.ndarray | None,
        vector: np.ndarray,
        blocks: Collection[str],
    ) -> "Modelled":
        """About this vector, plus the model at `values`. The free fit's vector needs no values."""
        layout = estimate.layout
        parts = {item.name: getattr(cells, item.name) for item in fields(Pooled)}
        cells = Pooled(**parts)

        def signal(vector: np.ndarray) -> np.ndarray | float:
            if values is None:
                return 0.0
            return _in_cells(cells, model.cubics(values, cells, layout.unravel(vector))[None])[0]

        whole = vector if values is None else vector + model.in_basis(values)
        jacobian, rest = cells.linearise(layout, whole, blocks), cells.mean_at(layout, vector)
        if model.has_own_probe and jacobian.separated.probe is not None:
            cloud = cells.arrangement.cloud(layout.unravel(vector))
            jacobian = jacobian._replace(separated=cells.derivatives(cloud, with_probe=True))
        for column, place in zip(jacobian.columns[::-1], jacobian.places[::-1], strict=False):
            if place in layout.places("detector"):
                rest = rest + (vector[place] - estimate.vector[place]) * column
                continue
            # Recoil looks much like a change of g, so its slope must be this model's own.
            ends = (vector + step * (np.arange(layout.size) == place) for step in (_STEP, -_STEP))
            after, before = (cells.mean_at(layout, end) + signal(end) for end in ends)
            column[:] = (after - before) / (2 * _STEP)
        weights = cells.weights(rest + signal(vector))
        return cls(
            **parts,
            model=model,
            about=vector,
            rest=rest,
            jacobian=jacobian._replace(known=(weights, jacobian.normal(weights))),
            gaussian=Gaussian(cells.data, weights),
        )

    def mean_at(self, layout: Layout, vector: np.ndarray) -> np.ndarray:
        step, values = vector[: layout.size] - self.about, vector[layout.size :]
        if not self.model.allows(values):
            return np.full_like(self.rest, np.nan)
        cubics = self.model.cubics(values, self, layout.unravel(self.about))
        changes = self.jacobian.push(step[None, self.jacobian.places]) + _in_cells(
            self, cubics[None]
        )
        return self.rest + changes[0]

    def linearise(self, layout: Layout, vector: np.ndarray, blocks: Collection[str]) -> Jacobian:
        slopes = self.model.slopes(vector[layout.size :], self, layout.unravel(self.about))
        return self.jacobian.extended(_in_cells(self, slopes), layout.size)

    def likelihood(self, mean: np.ndarray, bounded: bool = False) -> Gaussian:
        return self.gaussian


def _in_cells(cells: Pooled, cubics: np.ndarray) -> np.ndarray:
    """The images of a few sets of cubics."""
    return cells.renderer.gain * cells.fine.evaluate(cubics).reshape(-1, *cells.live.shape)
