"""Which images a fit has, and the places of its named blocks of parameters in one flat vector."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from vmijax._model.arrays import Array, namespace
from vmijax._model.basis import Basis
from vmijax._model.parameters import Parameters
from vmijax._model.probing import Probing
from vmijax._model.recoil import ByChannel, Window, nearest_channel
from vmijax._model.renderer import Cloud
from vmijax._model.terms import TERM_OF, is_shared


@jax.tree_util.register_static
@dataclass(frozen=True)
class Arrangement:
    """What was in the spectrometer for one image, and so which parameters make it.

    Attributes:
        isotropic: Whether it is the probe image, of molecules that were not aligned.
        number: Its place among the images of the aligned sample.
    """

    probing: Probing = field(default_factory=Probing)
    isotropic: bool = False
    number: int = 0

    @property
    def name(self) -> str:
        """As the result file calls the image."""
        return "probe_image" if self.isotropic else f"image{self.number + 1 if self.number else ''}"

    @property
    def density(self) -> str:
        """The block that holds its coefficients."""
        return "probe_profile" if self.isotropic else "coefficients"

    def detector_name(self, name: str) -> str:
        """A field of this image's detector, among those of all the images."""
        if is_shared(name) or self.name == "image":
            return name
        return f"{'probe' if self.isotropic else self.name}_{name}"

    def basis(self, basis: Basis) -> Basis:
        return replace(basis, l_max=0, odd=False) if self.isotropic else basis

    def cloud(self, p: Parameters) -> Cloud:
        coefficients = p.probe_profile[:, None] if self.isotropic else p.coefficients
        brightness = p.brightness[self.number - 1] if self.number else 1.0  # type: ignore[index]
        return Cloud(coefficients, p.probe_beta, p.recoil_squared, brightness)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The sample's images come first in `arrangements`, and the probe image, if any, last."""

    basis: Basis
    arrangements: tuple[Arrangement, ...] = (Arrangement(),)
    detector_names: tuple[str, ...] = ()
    recoil_channels: tuple[Window, ...] = ()

    @property
    def probing(self) -> Probing:
        """The first image's."""
        return self.arrangements[0].probing

    @property
    def has_probe_image(self) -> bool:
        return self.arrangements[-1].isotropic

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each block, in the order of the vector. beta' lacks its first column, which is 1."""
        gaussians = self.basis.shape[0]
        return {
            "coefficients": self.basis.shape,
            "probe_beta": (gaussians, len(self.probing.orders) - 1),
            "probe_profile": (gaussians * self.has_probe_image,),
            "detector": (len(self.detector_names),),
            "brightness": (len(self.arrangements) - self.has_probe_image - 1,),
            "recoil_squared": (len(self.recoil_channels),),
        }

    @functools.cached_property
    def _slices(self) -> dict[str, slice]:
        edges = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return dict(zip(self.shapes, map(slice, edges, edges[1:]), strict=False))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def places(self, *blocks: str) -> np.ndarray:
        """Where these blocks lie in the vector, one after the other."""
        everywhere = np.arange(self.size)
        return np.concatenate([everywhere[:0], *(everywhere[self._slices[b]] for b in blocks)])

    @property
    def local_places(self) -> np.ndarray:
        """[k, :]: the places of C[k, :], and then of beta'[k, 1:]."""
        blocks = ("coefficients", "probe_beta")
        return np.hstack([self.places(block).reshape(self.shapes[block]) for block in blocks])

    def split_local(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """C and the whole beta', from values along a last axis like that of `local_places`."""
        density, probe = np.split(local, [self.basis.shape[1]], axis=-1)
        return density, np.insert(probe, 0, 1.0, axis=-1)

    def detector_places(self, arrangement: Arrangement) -> dict[str, int]:
        """The fitted fields that move one image, by their own names, and their places."""
        places = dict(zip(self.detector_names, self.places("detector").tolist(), strict=True))
        own = {name: arrangement.detector_name(name) for name in TERM_OF}
        return {name: places[full] for name, full in own.items() if full in places}

    def join(self, blocks: Mapping[str, Array]) -> Array:
        """The vector of these blocks; those that are empty may be left out."""
        parts = [blocks[name] for name, shape in self.shapes.items() if math.prod(shape)]
        xp = namespace(*jax.tree.leaves(parts))
        return xp.concatenate([xp.ravel(xp.asarray(part, dtype=float)) for part in parts])

    def split(self, vector: Array) -> dict[str, Array]:
        return {name: vector[at].reshape(self.shapes[name]) for name, at in self._slices.items()}

    def ravel(self, parameters: Parameters) -> Array:
        """The inverse of `unravel`. Each channel's recoil is read at one of its Gaussians."""
        channels = nearest_channel(self.recoil_channels, self.basis.radii)
        first = np.minimum(
            np.searchsorted(channels, range(len(self.recoil_channels))), len(channels) - 1
        )
        detector, squares = parameters.detector, parameters.recoil_squared
        own = {
            "probe_beta": parameters.probe_beta[:, 1:],
            "detector": [detector[name] for name in self.detector_names],
            "recoil_squared": None if squares is None else squares[first],
        }
        return self.join(vars(parameters) | own)

    def unravel(self, vector: Array, scale: Array = 1.0) -> Parameters:
        blocks, probing = self.split(vector), self.probing
        ones = np.ones((self.basis.shape[0], 1))
        return Parameters(
            blocks["coefficients"],
            namespace(vector).concatenate([ones, blocks["probe_beta"]], axis=1),
            blocks["probe_profile"],
            {name: blocks["detector"][index] for index, name in enumerate(self.detector_names)},
            scale,
            self.basis,
            probing.orders,
            probing.omega,
            probing.alpha,
            blocks["brightness"] if len(blocks["brightness"]) else None,
            ByChannel(self.recoil_channels, blocks["recoil_squared"]).at(self.basis.radii),
        )
