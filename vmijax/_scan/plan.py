"""What all the frames of a scan share, and the little that is kept of each."""

import functools
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse

from vmijax._data.frame import Frame
from vmijax._data.measurement import Measurement
from vmijax._data.noise import Noise
from vmijax._data.pooled import Pooled
from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import Estimate
from vmijax._inference.systematics import Systematics
from vmijax._model.efficiency import Efficiency
from vmijax._model.layout import Layout
from vmijax._model.recoil import Window
from vmijax._model.renderer import Cloud, Derivatives
from vmijax._options.settings import Settings
from vmijax._scan.totals_slopes import TotalsSlopes

_NO_HOLES = np.zeros(0, dtype=int)


@dataclass(eq=False)
class FrameFit:
    """One frame's fit: enough to rebuild its covariance, without the frame and without keeping it.

    Attributes:
        flat: Annulus by annulus, the sums behind <cos^2 theta_2D>; see `AnnulusSums`.
        misfit, higher_orders: The largest residual in standard deviations, and that of the
            angular orders which the basis lacks.
        holes: The flat indices of the pixels that are missing from this frame alone.
        penalty: The upper triangle of the curvature of the regularisers in C.
        restraint: As an `Estimate`'s, in C.
        linear: C from a `LinearFit`; None if the coefficients are linear in the pixels themselves.
        saturated: How many of them were left out as clipped, or nearly so.
        covariances: Of the `totals` of the plan's windows; None if the frame was solved in a batch.
    """

    coefficients: np.ndarray
    background: float
    background_variance: float
    noise: Noise
    flat: np.ndarray = field(default_factory=lambda: np.zeros(0))
    misfit: float = 0.0
    higher_orders: float = 0.0
    converged: bool = True
    steps: int = 0
    holes: np.ndarray = field(default_factory=lambda: _NO_HOLES)
    penalty: sparse.coo_array | None = None
    covariances: np.ndarray | None = None
    saturated: int = 0
    restraint: np.ndarray | None = None
    linear: np.ndarray | None = None

    @property
    def whole_penalty(self) -> sparse.csr_array:
        if self.penalty is None:
            return sparse.csr_array((self.coefficients.size,) * 2)
        row, column, values = self.penalty.row, self.penalty.col, self.penalty.data
        below = row != column
        places = np.r_[row, column[below]], np.r_[column, row[below]]
        return sparse.csr_array((np.r_[values, values[below]], places), self.penalty.shape)


Outcome: TypeAlias = FrameFit | str
"""A fit, or the reason why a frame has none."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Chosen once for a scan.

    Attributes:
        view: The mean image, with the maps and the noise of one frame. Only a flat background can
            still be free in it.
        layout: Its detector fields are those whose errors reach the results.
        detector_covariance: Of those fields. The background comes last, and each frame adds the
            variance of its own fit of that.
        shared_noise: Whether the view's noise holds for all frames, or is measured on each.
        windows: The channels whose errors are found during the run.
        warnings: About the mean image and the probe.
        in_cells: Whether the frames are fitted on their cells, and not pixel by pixel.
        saturation: The value at which the camera clips, if any frame may reach it.
        efficiency: The detector's, if it is uneven. The view's gain holds what is revealed of it.
        probe_moves: How far the hidden modes move a probe that was fitted here: [radius, l', mode].
        unaligned: Whether each frame was taken to be isotropic, if the frames gave the probe.
    """

    view: View
    layout: Layout
    probe: KnownProbe | None
    detector_covariance: np.ndarray
    shared_noise: bool
    settings: Settings
    windows: tuple[Window, ...]
    warnings: tuple[str, ...]
    in_cells: bool = False
    saturation: float | None = None
    efficiency: Efficiency | None = None
    probe_moves: np.ndarray | None = None
    unaligned: np.ndarray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The cached arrays are quicker to make than to send."""
        return Plan, tuple(getattr(self, item.name) for item in fields(self))

    @functools.cached_property
    def measurement(self) -> Measurement:
        return Measurement.of(self.view, self.layout.basis, self.layout.arrangements[0])

    @functools.cached_property
    def cloud(self) -> Cloud:
        """What the frames share of it; the coefficients are zero."""
        basis = self.layout.basis
        beta = np.ones((basis.shape[0], 1)) if self.probe is None else self.probe.at(basis)
        return Cloud(np.zeros(basis.shape), beta, self.settings.given_recoil.at(basis.radii))

    @functools.cached_property
    def derivatives(self) -> Derivatives:
        """The image is linear in C, so these serve every frame."""
        along = self.measurement.derivatives(self.cloud)
        return along._replace(design=self.measurement.renderer.design(along, keep=True))

    @functools.cached_property
    def _pooled(self) -> Pooled:
        return replace(Pooled.from_pixels(self.measurement), shared=self.derivatives)

    def pooled(self, noise: Noise, background: float, holes: np.ndarray = _NO_HOLES) -> Pooled:
        """The cells under one frame's noise and background, less the pixels at these indices."""
        cells = self._pooled
        if len(holes):
            values = self.view.frame.values.copy()
            values.flat[holes] = np.nan
            pixels = self.seeing(replace(self.view.frame, values=values), noise, background)
            cells = replace(Pooled.from_pixels(pixels), shared=self.derivatives)
        return cells.seeing(self._view_of(cells.view.frame, noise, background))

    @functools.cached_property
    def probe_covariance(self) -> Covariance:
        """Of beta' at the Gaussians."""
        basis = self.layout.basis
        total = np.zeros((0, 0)) if self.probe is None else self.probe.covariance_at(basis)
        if self.probe is None or self.probe_moves is None:
            return Covariance(total, total)
        by_radius = self.probe_moves.reshape(len(self.probe_moves), -1)
        moves = replace(self.probe, beta=by_radius).at(basis).reshape(len(total), -1)
        return Covariance(total, total - moves @ moves.T, moves)

    @property
    def known_background(self) -> np.ndarray:
        """All of the background but a frame's own flat level, in tiles."""
        return self.seeing(self.view.frame, self.view.noise, 0.0).background

    @property
    def known_variance(self) -> np.ndarray:
        """What a measured background adds to each pixel's variance, in tiles."""
        return (self.measurement.background_noise or (0, 0 * self.measurement.live))[1]

    @property
    def working_memory(self) -> int:
        """About the most bytes that a frame's work takes: a dozen matrices, and tens of images."""
        return 8 * (12 * self.layout.size**2 + 32 * self.measurement.live.size)

    @property
    def fits_background(self) -> bool:
        return "background" in self.view.free

    def cubics(self, coefficients: np.ndarray) -> np.ndarray:
        return self.measurement.renderer.cubics_along(coefficients, self.derivatives)

    def seeing(self, frame: Frame, noise: Noise, background: float) -> Measurement:
        """The shared pixels under another frame."""
        return self.measurement.seeing(self._view_of(frame, noise, background))

    def _view_of(self, frame: Frame, noise: Noise, background: float) -> View:
        detector = replace(self.view.detector, background=background)
        return replace(self.view, frame=frame, noise=noise, detector=detector)

    def fitted(self, coefficients: np.ndarray, background: float) -> np.ndarray:
        """A frame's model image, which is NaN outside the fit."""
        measurement = self.seeing(self.view.frame, self.view.noise, background)
        return measurement.image(measurement.mean(self.cloud._replace(coefficients=coefficients)))

    def vector(self, coefficients: np.ndarray, background: float = 0.0) -> np.ndarray:
        detector = replace(self.view.detector, background=background)
        return self.layout.join(
            {
                "coefficients": coefficients,
                "probe_beta": self.cloud.beta[:, 1:],
                "detector": [detector[name] for name in self.layout.detector_names],
                "recoil_squared": self.settings.given_recoil.squares,
            }
        )

    def totals_slopes(self, window: Window) -> TotalsSlopes:
        if window not in self._totals_slopes:
            vector = self.vector(self.cloud.coefficients)
            self._totals_slopes[window] = TotalsSlopes.of(self.layout, vector, window)
        return self._totals_slopes[window]

    @functools.cached_property
    def _totals_slopes(self) -> dict[Window, TotalsSlopes]:
        return {}

    def shared_moves(
        self, seen: Measurement, coefficients: np.ndarray, window: Window, influences: np.ndarray
    ) -> np.ndarray:
        """How far each error that the frames share moves one frame's totals: [total, error].

        The errors are independent and of unit variance. `influences` are the totals' on `seen`.
        """
        layout, cloud = self.layout, self.cloud._replace(coefficients=coefficients)
        jacobian = seen.linearise(layout, self.vector(coefficients), ("probe_beta", "detector"))
        carried = self.totals_slopes(window).at(coefficients, layout.size)
        carried[:, jacobian.places] -= jacobian.pull_back(influences)
        signal = seen.renderer.signal(cloud)
        hidden = Systematics(self.efficiency).moves(seen, cloud, signal, influences)
        if (moves := self.probe_covariance.detector) is not None:
            hidden += carried[:, layout.places("probe_beta")] @ moves
        held = layout.places("probe_beta", "detector")
        return np.hstack([carried[:, held] @ self._shared_root, hidden])

    @functools.cached_property
    def _shared_root(self) -> np.ndarray:
        """Times its transpose, the covariance of the probe's noise and of the detector's fields."""
        roots = []
        for covariance in (self.probe_covariance.probe, self.detector_covariance):
            squares, vectors = np.linalg.eigh(covariance)
            roots.append((vectors * np.sqrt(np.abs(squares)))[:, squares > 0])
        return linalg.block_diag(*roots)

    def estimate(self, fit: FrameFit, measurement: Measurement | None = None) -> Estimate:
        """The frame as a fit of one image. By default its model stands in for its pixels."""
        layout, probe, penalty = self.layout, self.probe_covariance, fit.whole_penalty
        if measurement is None:
            values = self.fitted(fit.coefficients, fit.background)
            values.flat[fit.holes] = np.nan
            measurement = self.seeing(
                replace(self.view.frame, values=values), fit.noise, fit.background
            )
        penalty.resize(layout.size, layout.size)
        held, moves = layout.places("probe_beta", "detector", "recoil_squared"), probe.detector
        detector = self.detector_covariance.copy()
        if self.fits_background:
            detector[-1, -1] += fit.background_variance
        restraint = np.zeros(layout.size)
        if fit.restraint is not None:
            restraint[: len(fit.restraint)] = fit.restraint
        exact = np.zeros((len(layout.recoil_channels),) * 2)
        return Estimate(
            layout,
            self.vector(fit.coefficients, fit.background),
            scale=1.0,
            views=(measurement.view,),
            method=self.settings.method,
            joint=False,
            prior=penalty,
            penalty=penalty,
            restraint=restraint,
            held=held,
            held_covariance=linalg.block_diag(probe.total, detector, exact),
            converged=fit.converged,
            steps=fit.steps,
            cutoff=self.settings.least_singular_value,
            kept=(measurement,),
            efficiency=self.efficiency,
            held_moves=None
            if moves is None
            else np.pad(moves, ((0, len(held) - len(moves)), (0, 0))),
        )
