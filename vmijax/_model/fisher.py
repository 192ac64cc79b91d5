"""The Fisher matrix of the separated form, which is the costliest part of a fit.

It is the sum over annuli of D^T G D. The design D is the derivative of an annulus's cubics, and G
the Gram matrix of its pixels. Two staircases of zeros save most of the products: an annulus sees no
Gaussian inside it, and a harmonic no lower order.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from vmijax._model.annuli import POWERS
from vmijax._model.harmonics import Harmonics
from vmijax._threads import in_threads, thread_count

_WORTH_THREADS = 1e9
"""Products in a Fisher matrix."""
_AT_ONCE = 3e6
"""Entries of the design that are made together."""
_KEPT = 5e7
"""Entries beyond which a design is made afresh in parts, even where many frames share it."""
_FEWEST_PARTS = 4
_BAND = 192
"""Rows of the Fisher matrix in one product: enough for BLAS, and few beside the whole."""
_STEPS = 4
"""Of the staircase of harmonics. More would save fewer products than they cost in sums."""


@dataclass(eq=False)
class Design:
    """The derivatives of the cubics along C[k, l] and, if `probe` is given, along beta'[k, l' > 0].

    Attributes:
        kernel: [annulus, power, k, term x n].
        density, probe: As in `Derivatives`.
        local: `Probing.local`.
        seen_by: For each Gaussian, the number of annuli that its parameters change.
        keep: Whether many frames will share it.
    """

    kernel: np.ndarray
    density: np.ndarray
    probe: np.ndarray | None
    local: np.ndarray
    seen_by: np.ndarray
    harmonics: Harmonics
    keep: bool = False
    kept: dict[int, np.ndarray] = field(default_factory=dict)

    def fisher(self, gram: np.ndarray) -> np.ndarray:
        """From the Gram matrices [annulus, power x h, power x h]."""
        gaussians, width = len(self.density), len(self._columns)
        size = gram[..., 0].size * gaussians * width
        large = size * gaussians * width > _WORTH_THREADS
        threads = thread_count(8 * _AT_ONCE) if large else 1
        at_once = math.ceil(len(gram) / max(_FEWEST_PARTS, size / _AT_ONCE))
        upper, roots = np.zeros((gaussians, width) * 2), self._roots(gram)
        band = math.ceil(_BAND / width)
        for start in range(0, len(gram), at_once):
            annuli = slice(start, start + at_once)
            first = int(np.searchsorted(self.seen_by, start, side="right"))
            if not gram[annuli].any() or first == gaussians:
                continue
            if (design := self.kept.get(start)) is None:
                design = self._part(annuli, first, threads)
                if self.keep and size < _KEPT:
                    self.kept[start] = design
            whiten = functools.partial(_whitened, design, roots[annuli])
            steps = list(in_threads(whiten, self._steps(large), threads))
            del design, whiten
            add = functools.partial(
                _add_band, upper[first:, :, first:], steps, self.seen_by[first:] - start, band
            )
            list(in_threads(add, range(0, gaussians - first, band), threads))
        return self._in_order(mirrored(upper.reshape(gaussians * width, -1)))

    @functools.cached_property
    def _orders(self) -> np.ndarray:
        """The m of each harmonic."""
        orders = self.harmonics.orders
        return np.concatenate([orders, orders[1:]])[: self.harmonics.count]

    @functools.cached_property
    def _highest(self) -> np.ndarray:
        """The highest harmonic that each of a Gaussian's parameters changes."""
        tables = [self.density] if self.probe is None else [self.density, self.probe]
        sizes = np.hstack([np.abs(table).max(axis=(0, 1)) for table in tables])
        return np.max(self._orders[:, None] * (sizes > 1e-12 * sizes.max(axis=0)), axis=0)

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """A Gaussian's parameters, by their highest harmonic."""
        return np.argsort(self._highest, kind="stable")

    def _roots(self, gram: np.ndarray) -> np.ndarray:
        """L with L L^T = G, whose columns each leave out one more of the lowest harmonics."""
        ascending = np.argsort(np.tile(self._orders, POWERS), kind="stable")
        gram = gram[:, ascending[:, None], ascending]
        rounding = 1e-12 * gram[:, 0, 0] + 1e-300
        roots = np.linalg.cholesky(gram + rounding[:, None, None] * np.eye(len(ascending)))
        return roots[:, np.argsort(ascending)]

    def _steps(self, large: bool) -> list[tuple[slice, int]]:
        """Runs of the columns of L, each with the first of the `_columns` that it meets."""
        orders, highest = np.sort(self._orders), self._highest[self._columns]
        count = min(_STEPS if large else _STEPS // 2, len(orders))
        edges = np.linspace(0, len(orders), count + 1).astype(int)
        return [
            (slice(POWERS * low, POWERS * high), int(np.searchsorted(highest, orders[low])))
            for low, high in itertools.pairwise(edges)
            if orders[low] <= highest[-1]
        ]

    def _part(self, annuli: slice, first: int, threads: int) -> np.ndarray:
        """D from the Gaussian `first` on, as [column, k, annulus, power x h]."""
        kernel = np.moveaxis(self.kernel[annuli, :, first:], 2, 0)
        seen, count, orders = len(kernel), kernel.shape[1], self.density.shape[-1]
        kernel = np.ascontiguousarray(kernel).reshape(seen, count * POWERS, -1)
        design = np.empty((len(self._columns), seen, count * POWERS, self.harmonics.count))
        local = self.local[first:, :, first:]

        def fill(place: int) -> None:
            if self.probe is None or (column := self._columns[place]) < orders:
                table = self.density[first:, ..., self._columns[place]]
                np.matmul(kernel, np.ascontiguousarray(table), out=design[place])
                return
            table = np.ascontiguousarray(self.probe[first:, None, ..., column - orders])
            by_term = kernel.reshape(seen, count * POWERS, local.shape[1], -1).swapaxes(1, 2)
            design[place] = np.tensordot(local, by_term @ table, axes=((0, 1), (0, 1)))

        list(in_threads(fill, range(len(design)), threads))
        return design.reshape(len(design), seen, count, -1)

    def _in_order(self, fisher: np.ndarray) -> np.ndarray:
        """From the `_columns` of one Gaussian after the other, to all C and then all beta'."""
        index = np.arange(len(fisher)).reshape(len(self.density), -1)[:, np.argsort(self._columns)]
        order = np.concatenate([a.ravel() for a in np.hsplit(index, [self.density.shape[-1]])])
        if np.any(np.diff(order) != 1):  # in place, a band at a time
            bands = [slice(start, start + _BAND) for start in range(0, len(order), _BAND)]
            for band in bands:
                fisher[band] = fisher[band, order]
            for band in bands:
                fisher[:, band] = fisher[order, band]
        return fisher


def _whitened(design: np.ndarray, roots: np.ndarray, step: tuple[slice, int]) -> np.ndarray:
    """L^T D on one step of the staircase: [k, column, annulus, row]."""
    rows, first = step
    columns, gaussians, annuli, _ = design[first:].shape
    whitened = np.empty((gaussians, columns, annuli, rows.stop - rows.start))
    np.matmul(design[first:].swapaxes(1, 2), roots[..., rows], out=whitened.transpose(1, 2, 0, 3))
    return whitened


def _add_band(
    upper: np.ndarray, steps: list[np.ndarray], seen_by: np.ndarray, band: int, low: int
) -> None:
    """The products of a `band` of Gaussians, from the `low`th, with those and all further out."""
    annuli = seen_by[low : low + band][-1]
    for whitened in steps:
        columns = whitened.shape[1]
        rows = whitened[low:].reshape((len(whitened) - low) * columns, -1)
        rows = rows[:, : annuli * whitened.shape[-1]]
        products = (rows[: band * columns] @ rows.T).reshape(
            -1, columns, len(rows) // columns, columns
        )
        upper[low : low + band, -columns:, low:, -columns:] += products


def mirrored(upper: np.ndarray) -> np.ndarray:
    """In place, the symmetric matrix with this upper triangle."""
    for start in range(0, len(upper), _BAND):
        rows, beyond = slice(start, start + _BAND), slice(start + _BAND, None)
        square = np.triu(upper[rows, rows])
        upper[rows, rows] = square + np.triu(square, 1).T
        upper[beyond, rows] = upper[rows, beyond].T
    return upper
