"""What all the frames of a scan share, and the little that is kept of each."""

import functools
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse

from vmijax._data.frame import Frame
from vmijax._data.measurement import Exposure, Probing
from vmijax._data.noise import Noise
from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._inference.estimate import Estimate
from vmijax._inference.solve import DEFAULT_CUTOFF
from vmijax._model.parameters import Layout
from vmijax._options.settings import Settings

Window: TypeAlias = tuple[float, float]
_NO_HOLES = np.zeros(0, dtype=int)


@dataclass(eq=False)
class FrameFit:
    """One frame's fit: enough to rebuild its covariance, without the frame and without keeping it.

    Attributes:
        flat: Annulus by annulus, the sums behind <cos^2 theta_2D>; see `AnnulusSums`.
        misfit, higher_orders: The largest residual in standard deviations, and that of the
            angular orders which the basis lacks.
        holes: The flat indices of the pixels that are missing from this frame alone.
        penalty: The upper triangle of the curvature of the regularisers and bounds in C.
        covariances: Of the `totals` of the plan's windows; None if the frame was solved in a batch.
    """

    coefficients: np.ndarray
    background: float
    background_variance: float
    noise: Noise
    flat: np.ndarray
    misfit: float
    higher_orders: float
    converged: bool = True
    steps: int = 0
    holes: np.ndarray = field(default_factory=lambda: _NO_HOLES)
    penalty: sparse.coo_array | None = None
    covariances: np.ndarray | None = None


Outcome: TypeAlias = FrameFit | str
"""A fit, or the reason why a frame has none."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Chosen once for a scan.

    Attributes:
        view: The mean image, with the maps and the noise of one frame. Only a flat background can
            still be free in it.
        layout: Its detector fields are those whose errors reach the results.
        detector_covariance: Of those fields, less the background, which is each frame's own.
        shared_noise: Whether the view's noise holds for all frames, or is measured on each.
        windows: The channels whose errors are found during the run.
        warnings: About the mean image and the probe.
    """

    view: View
    layout: Layout
    probe: KnownProbe | None
    detector_covariance: np.ndarray
    shared_noise: bool
    settings: Settings
    windows: tuple[Window, ...]
    warnings: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        """The cached arrays are quicker to make than to send."""
        return Plan, tuple(getattr(self, item.name) for item in fields(self))

    @functools.cached_property
    def exposure(self) -> Exposure:
        layout = self.layout
        probing = Probing(layout.probe_orders, layout.omega, layout.alpha)
        return Exposure.of(self.view, layout.basis, probing)

    @functools.cached_property
    def beta(self) -> np.ndarray:
        """The detection function, as beta'[k, l']."""
        basis = self.layout.basis
        return np.ones((basis.shape[0], 1)) if self.probe is None else self.probe.at(basis)

    @functools.cached_property
    def shells(self) -> np.ndarray:
        return self.shells_under(self.beta)

    @functools.cached_property
    def probe_covariance(self) -> np.ndarray:
        basis = self.layout.basis
        return np.zeros((0, 0)) if self.probe is None else self.probe.covariance_at(basis)

    @property
    def known_background(self) -> np.ndarray:
        """The background image, in tiles."""
        image = self.view.frame.background
        return self.exposure.annuli.gather(0.0 if image is None else image)

    @property
    def cutoff(self) -> float:
        return (self.settings.cutoff or DEFAULT_CUTOFF) * (self.settings.method == "svd")

    @property
    def fits_background(self) -> bool:
        return "background" in self.view.free

    def shells_under(self, beta: np.ndarray) -> np.ndarray:
        """The image is linear in C, so one set of derivatives serves every frame."""
        zero = np.zeros(self.layout.basis.shape)
        return self.exposure.renderer.shell_derivatives(zero, beta, with_probe=False)

    def cubics(self, coefficients: np.ndarray) -> np.ndarray:
        """`Renderer.cubics` for many frames at once: [frame, annulus, power, h]."""
        gaussians, degrees, waves, orders = self.shells.shape
        shells = self.shells.reshape(gaussians, -1, orders) @ coefficients.transpose(1, 2, 0)
        shells = shells.reshape(gaussians, degrees, waves, -1)
        return np.moveaxis(np.tensordot(self.exposure.renderer.kernel, shells, axes=2), -1, 0)

    def expose(self, frame: Frame, noise: Noise, background: float) -> Exposure:
        """The shared pixels under another frame, less any that this one lacks."""
        exposure, detector = self.exposure, replace(self.view.detector, background=background)
        view = replace(self.view, frame=frame, noise=noise, detector=detector)
        missing = np.isnan(exposure.annuli.gather(frame.values))
        if not missing.any():
            return replace(exposure, view=view)
        annuli = replace(exposure.annuli, pixel=np.where(missing, -1, exposure.annuli.pixel))
        renderer = replace(exposure.renderer, annuli=annuli, gain=exposure.renderer.gain * ~missing)
        return replace(exposure, view=view, renderer=renderer)

    def fitted(self, coefficients: np.ndarray, background: float) -> np.ndarray:
        """A frame's model image, which is NaN outside the fit."""
        exposure = self.expose(self.view.frame, self.view.noise, background)
        return exposure.image(
            exposure.renderer.signal(coefficients, self.beta) + exposure.background
        )

    def vector(self, fit: FrameFit) -> np.ndarray:
        detector = replace(self.view.detector, background=fit.background)
        placed = [getattr(detector, name) for name in self.layout.detector_names]
        return np.concatenate([fit.coefficients.ravel(), self.beta[:, 1:].ravel(), placed])

    def estimate(self, fit: FrameFit) -> Estimate:
        """The frame as a fit of one image. Its model stands in for the data, which are gone."""
        layout, values = self.layout, self.fitted(fit.coefficients, fit.background)
        values.flat[fit.holes] = np.nan
        exposure = self.expose(replace(self.view.frame, values=values), fit.noise, fit.background)
        penalty = sparse.csr_array((layout.size, layout.size))
        if fit.penalty is not None:
            penalty = sparse.csr_array(fit.penalty + sparse.triu(fit.penalty, 1).T)
            penalty.resize(layout.size, layout.size)
        own = np.eye(int(self.fits_background)) * fit.background_variance
        return Estimate(
            layout,
            self.vector(fit),
            scale=1.0,
            views=(exposure.view,),
            method=self.settings.method,
            joint=False,
            penalty=penalty,
            held=np.concatenate([layout.probe_beta, layout.detector]),
            held_covariance=linalg.block_diag(self.probe_covariance, self.detector_covariance, own),
            converged=fit.converged,
            steps=fit.steps,
            cutoff=self.cutoff,
            exposures=(exposure,),
        )
