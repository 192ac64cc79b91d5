"""The numbers of one fitted image."""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmijax._data.flaws import Flaws
from vmijax._display import short_repr
from vmijax._errors import FitWarning, InputError
from vmijax._fitting.shortfall import unfitted_ions
from vmijax._inference.covariance import Covariance
from vmijax._inference.estimate import Estimate
from vmijax._inference.posterior import Posterior
from vmijax._inference.strength import StrengthCurve
from vmijax._inference.totals import totals_jacobian
from vmijax._model.arrays import Array
from vmijax._model.basis import Basis, radial_functions
from vmijax._model.detection import Detection, probe_beta
from vmijax._model.legendre import legendre, legendre_series
from vmijax._model.observables import azimuthal_mean, speed
from vmijax._model.parameters import Parameters
from vmijax._model.terms import RIPPLES
from vmijax._options.settings import Settings, check_number
from vmijax._results import diagnostics, flat
from vmijax._results.calibration import Calibration
from vmijax._results.channel import Channel, check_range, measure_channel, one_frame, standard_error
from vmijax._results.efficiency_map import EfficiencyMap
from vmijax._results.goodness import reduced_chi2
from vmijax._results.peaks import find_ranges
from vmijax._results.spectrum import Spectrum, measure_spectrum

_MINOR = 0.1
"""The part of the ions below which channels that miss the tallest peak misrepresent an image."""


@dataclass(frozen=True, eq=False)
class Image:
    """An image beside its fit, in the input's shape. NaN marks a pixel that took no part.

    Attributes:
        residuals: Data minus fit.
        sigma: The standard deviation of each pixel, by the noise model.
        extent: The outer edges (left, right, bottom, top) in pixels, as `imshow` takes them.
    """

    data: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    sigma: np.ndarray
    extent: tuple[float, float, float, float]

    __repr__ = short_repr


class Analysis:
    """What a `Fit` knows, apart from the calls that take an observable."""

    def __init__(
        self,
        estimate: Estimate,
        settings: Settings,
        calibration: Calibration | None = None,
        source: str = "",
        covariance: Covariance | None = None,
        doubts: tuple[str, ...] | None = None,
    ) -> None:
        self._estimate, self._settings = estimate, settings
        self.calibration, self.source = calibration, source
        self._stored_covariance, self._doubts = covariance, doubts

    @property
    def basis(self) -> Basis:
        return self._estimate.layout.basis

    @property
    def parameters(self) -> Parameters:
        """The fitted parameters, as regularisers and observables take them."""
        return self.unravel(self._estimate.vector.copy())

    def unravel(self, vector: Array) -> Parameters:
        """The `Parameters` that a flat array stands for. Pure."""
        layout = self._estimate.layout
        if np.shape(vector) != (layout.size,):
            raise InputError(
                f"The vector has shape {np.shape(vector)}, not ({layout.size},). "
                "Put the values of `free` into a copy of `vector`; for a batch, use jax.vmap."
            )
        constant = self.calibration.constant if self.calibration else None
        return replace(layout.unravel(vector, self._estimate.scale), _energy_scale=constant)

    @property
    def coefficients(self) -> np.ndarray:
        """C[k, l], of shape `basis.shape`."""
        return self.parameters.coefficients

    @property
    def detection(self) -> Detection | None:
        """The detection function, or None if it is uniform."""
        return self.parameters.detection if len(self._estimate.layout.probing.orders) > 1 else None

    @property
    def converged(self) -> bool:
        """Whether the fit passed its test of optimality."""
        return self._estimate.converged

    @property
    def likelihood(self) -> str:
        """The noise model that was used for the image: "poisson" or "gaussian"."""
        return self._estimate.views[0].noise.likelihood

    @property
    def strengths(self) -> dict[str, StrengthCurve]:
        """For each regulariser, and for "probe", the strength and the curve behind it."""
        return dict(self._estimate.strengths)

    @functools.cached_property
    def reduced_chi2(self) -> float:
        """chi^2 of the image's pixels over its expectation; near 1 for a good fit."""
        return reduced_chi2(self._estimate)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit as a whole. Each channel has its own."""
        if self._doubts is None:
            fit = self._estimate, self._posterior, self._covariance.total, self._settings
            self._doubts = tuple(diagnostics.fit_warnings(*fit, lambda: self._peaks))
            if self._estimate.is_shrunk:
                _ = self._shrinkage
            del self._posterior  # it holds several matrices of the covariance's size
        return self._doubts

    @property
    def centre(self) -> tuple[float, float]:
        """(row, column)."""
        detector = self._estimate.views[0].detector
        return float(detector.row), float(detector.column)

    @property
    def centre_err(self) -> tuple[float, float]:
        """Zero for a centre that was given; so too the other errors of the detector."""
        return self._detector_error({"row": 1.0}), self._detector_error({"column": 1.0})

    @property
    def axis(self) -> float:
        return float(self._estimate.views[0].detector.axis)

    @property
    def axis_err(self) -> float:
        return self._detector_error({"axis": 1.0})

    @property
    def ellipse(self) -> tuple[float, float]:
        """The ratio of the long to the short axis, and the long one's angle, measured as `axis`."""
        return self._estimate.views[0].detector.ellipse

    @property
    def ellipse_err(self) -> tuple[float, float]:
        ratio, angle = self.ellipse
        along, across = self._polar_errors("stretch", "shear", 2 * angle)
        return 2 * ratio * along, min(math.degrees(across / max(math.log(ratio), 1e-300)), 90.0)

    @property
    def background(self) -> float:
        """The fitted or given background at the centre, per pixel."""
        return float(self._estimate.views[0].detector.level)

    @property
    def background_err(self) -> float:
        return self._detector_error(self._estimate.views[0].detector.at_centre)

    @property
    def distortion(self) -> dict[int, tuple[float, float]]:
        """The fitted harmonics of the radius, {m: (size, angle)}, as `simulate` takes them."""
        detector, found = self._estimate.views[0].detector, {}
        for m, wave in (RIPPLES[n] for n in self._estimate.layout.detector_names if n in RIPPLES):
            if wave == "cos":
                cos, sin = detector[f"ripple_cos{m}"], detector[f"ripple_sin{m}"]
                found[m] = math.hypot(cos, sin), math.degrees(math.atan2(sin, cos)) / m
        return found

    @property
    def distortion_err(self) -> dict[int, tuple[float, float]]:
        errors = {}
        for m, (size, angle) in self.distortion.items():
            along, across = self._polar_errors(f"ripple_cos{m}", f"ripple_sin{m}", m * angle)
            errors[m] = along, min(math.degrees(across / max(size, 1e-300)), 180.0) / m
        return errors

    @property
    def efficiency(self) -> EfficiencyMap | None:
        """The detector's unevenness; None if none was seen, or if it was taken to be uniform."""
        if (field := self._estimate.efficiency) is None:
            return None
        first = self._estimate.measurements[0]
        revealed = first.image(first.annuli.gather(field.map(*first.view.frame.grid)))
        return EfficiencyMap(revealed, field.depth, field.length)

    @property
    def flaws(self) -> Flaws:
        """What was left out of the image, and why."""
        return self._estimate.views[0].frame.flaws

    def channel(self, low: float, high: float) -> Channel:
        """All ions with low <= r <= high in three dimensions. Doubts are issued as warnings."""
        channel = self._channel(low, high)
        issue(channel.warnings)
        return channel

    def channels(self) -> list[Channel]:
        """A channel for each significant peak of the speed distribution, or else one for all."""
        channels = [self._channel(*window) for window in self._ranges]
        issue([message for channel in channels for message in channel.warnings])
        return channels

    def spectrum(self, r: Array | None = None) -> Spectrum:
        """Everything that depends on the radius: at `r`, or on a grid that resolves the basis."""
        if r is None:
            return copy.deepcopy(self._spectrum)
        r = np.atleast_1d(np.asarray(r, dtype=float))
        if r.ndim != 1 or not len(r) or not np.all(np.isfinite(r) & (r >= 0)):
            raise InputError("Give the radii as a list of finite numbers from 0.")
        layout, vector = self._estimate.layout, self._estimate.vector
        return measure_spectrum(
            layout, vector, self._covariance.total, r, self._seen(r), self.calibration
        )

    @property
    def image(self) -> Image:
        """The image, its fit and the residuals."""
        return self._image(0)

    @property
    def images(self) -> tuple[Image, ...]:
        """The same for each image of the sample, in the order given."""
        arrangements = self._estimate.layout.arrangements
        return tuple(self._image(i) for i, each in enumerate(arrangements) if not each.isotropic)

    @property
    def probe_image(self) -> Image | None:
        """The same for the probe image, if one was fitted."""
        return self._image(-1) if self._estimate.layout.has_probe_image else None

    def density(self, y: Array, z: Array) -> np.ndarray:
        """g in ions per cubic pixel in a plane through the axis: the 3D slice."""
        r, cosine = _polar(y, z)
        return _in_rows(
            lambda r, c: legendre_series(
                radial_functions(self.basis, r) @ self.coefficients, c, self.basis.orders
            ),
            r,
            cosine,
        )

    def azimuthal_detection(self, y: Array, z: Array) -> np.ndarray:
        """D integrated over phi, over 2 pi, in the same plane; uniform detection gives 1."""
        r, cosine = _polar(y, z)
        detection = self.parameters.detection
        orders = range(detection.beta.shape[1])
        beta = azimuthal_mean(probe_beta(detection, r), orders, orders, detection.omega)
        return np.sum(beta * legendre(cosine, orders), axis=-1)

    @functools.cached_property
    def _posterior(self) -> Posterior:
        return self._estimate.posterior(self._settings.efficiency == "auto", self._settings.plain)

    @property
    def _covariance(self) -> Covariance:
        if self._stored_covariance is None:
            self._stored_covariance = self._posterior.covariance()
        return self._stored_covariance

    @functools.cached_property
    def _spectrum(self) -> Spectrum:
        return self.spectrum(np.linspace(0, self.basis.r_max, 4 * self.basis.k_max + 1))

    @functools.cached_property
    def _ranges(self) -> list[tuple[float, float]]:
        """The peaks that tell something, or else one channel for all that is seen."""
        first = self._estimate.measurements[0]
        whole = first.annuli.width * (1 + np.flatnonzero(first.all_round).max(initial=0))
        # In a doubtful fit, a faint outer peak is most often a background.
        telling = [
            window
            for window in (self._peaks if self.warnings else self._find_peaks(whole))
            if diagnostics.is_telling(self._channel(*window), self._covered(*window))
        ]
        r, speed = self._spectrum.r, np.nan_to_num(self._spectrum.speed)
        within = sum(((r >= low) & (r <= high) for low, high in telling), 0 * r) > 0
        # A wrong geometry can leave the main ring so uncertain that it is no significant peak.
        if within[np.argmax(speed)] or speed @ within > _MINOR * np.abs(speed).sum():
            return telling
        seen = r[self._seen(r)]
        return [(float(seen[0]), float(seen[-1]))]

    @functools.cached_property
    def _peaks(self) -> list[tuple[float, float]]:
        return self._find_peaks(whole=0.0)

    def _find_peaks(self, whole: float) -> list[tuple[float, float]]:
        r, variance = self._spectrum.r, self._spectrum.speed_err**2
        if (moves := self._covariance.detector) is not None:
            # The detector's part is smooth, and neither makes a peak nor hides one.
            profile = moves[self._estimate.layout.places("coefficients")[:: self.basis.shape[1]]]
            shifts = speed(radial_functions(self.basis, r) @ profile, r[:, None])
            variance = variance - np.sum(shifts**2, axis=1)
        return find_ranges(r, self._spectrum.speed, standard_error(variance), whole)

    def _channel(self, low: float, high: float) -> Channel:
        check_range(low, high)
        if (low, high) not in self._measured_channels:
            self._measured_channels[low, high] = self._measure(low, high)
        return copy.deepcopy(self._measured_channels[low, high])

    @functools.cached_property
    def _measured_channels(self) -> dict[tuple[float, float], Channel]:
        return {}

    def _measure(self, low: float, high: float) -> Channel:
        estimate, window, first = self._estimate, (low, high), self._estimate.measurements[0]
        parameters = estimate.parameters
        errors = estimate.layout.unravel(standard_error(np.diag(self._covariance.total)))
        places = estimate.layout.detector_places(first.arrangement)
        fitted = [*places], self._covariance.total[np.ix_(*[[*places.values()]] * 2)]
        cloud = first.arrangement.cloud(parameters)
        trace = measure_channel(
            replace(parameters, coefficients=parameters.coefficients[None]),
            self._covariance.of(totals_jacobian(estimate.layout, estimate.vector, window)).parts[
                None
            ],
            window,
            np.array([first.view.noise.slope]),
            flat.of_image(first, cloud, window, estimate.efficiency, fitted),
            self.calibration,
            0.0 if errors.recoil_squared is None else errors.recoil_squared,
        )
        channel = one_frame(trace, 0)
        channel = replace(channel, recoil=channel.recoil + estimate.layout.probing.recoil.angle)
        if math.isnan(channel.radius):  # its error bar is then quoted as a limit
            limit = math.hypot(channel.counts_err, unfitted_ions(first, low, high))
            channel = replace(channel, counts_err=limit)
        doubts = [*diagnostics.channel_warnings(estimate, channel, self._covered(low, high))]
        if self._estimate.is_shrunk:
            doubts += diagnostics.shrinkage_warnings(estimate, channel, self._shrinkage)
        return replace(channel, warnings=tuple(doubts))

    @functools.cached_property
    def _shrinkage(self) -> np.ndarray:
        return self._posterior.shrinkage()

    @functools.cached_property
    def _annuli_with_pixels(self) -> np.ndarray:
        measurement = self._estimate.measurements[0]
        found = measurement.by_annulus(measurement.live) > 0
        found[0] |= found[1]  # the centre may lie between pixels
        return np.append(found, False)

    def _covered(self, low: float, high: float) -> float:
        """The part of these radii that have pixels in the fit."""
        radii = np.linspace(low, high, 101)
        return float(np.mean(self._seen(radii) | (radii > self.basis.r_max)))

    def _seen(self, r: np.ndarray) -> np.ndarray:
        width = self._estimate.measurements[0].annuli.width
        annulus = np.clip(r / width - 1e-9, 0, len(self._annuli_with_pixels) - 1).astype(int)
        return self._annuli_with_pixels[annulus] & (r <= self.basis.r_max)

    def _image_index(self, probe: bool, image: int) -> int:
        """Among the measurements, for a user's choice."""
        layout = self._estimate.layout
        if probe and not layout.has_probe_image:
            raise InputError("This fit has no probe image. Leave out probe=True.")
        samples = len(layout.arrangements) - layout.has_probe_image
        check_number("image", image, 0, samples - 1, whole=True)
        return -1 if probe else int(image)

    def _image(self, index: int) -> Image:
        measurement = self._estimate.measurements[index]
        frame, mean = measurement.view.frame, self._estimate.mean(measurement)
        fitted, half = measurement.image(mean), frame.pitch / 2
        rows, columns = (axis.ravel().tolist() for axis in frame.grid)
        extent = (columns[0] - half, columns[-1] + half, rows[-1] + half, rows[0] - half)
        variance = measurement.variance(mean)
        # Where no count is expected, a stray one is still no infinite surprise.
        sigma = measurement.image(np.sqrt(np.maximum(variance, 0.01 * variance.mean())))
        return Image(frame.values.copy(), fitted, frame.values - fitted, sigma, extent)

    def _polar_errors(self, first: str, second: str, angle: float) -> tuple[float, float]:
        """Of two fields of the detector, along a direction in their plane and across it."""
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        error = self._detector_error
        return error({first: cos, second: sin}), error({first: -sin, second: cos})

    def _detector_error(self, weights: dict[str, float]) -> float:
        layout = self._estimate.layout
        gradient = np.array([weights.get(name, 0.0) for name in layout.detector_names])
        block = self._covariance.total[np.ix_(layout.places("detector"), layout.places("detector"))]
        return float(standard_error(gradient @ block @ gradient))


def issue(messages: Any, stacklevel: int = 3) -> None:
    """Raise each message as a `FitWarning` at the user's own line."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=stacklevel)


def _polar(y: Array, z: Array) -> tuple[np.ndarray, np.ndarray]:
    r = np.hypot(np.asarray(y, dtype=float), np.asarray(z, dtype=float))
    return r, np.asarray(z) / np.maximum(r, 1e-300)


def _in_rows(function: Callable[..., np.ndarray], r: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    """Evaluate a few thousand points at a time, since each meets every Gaussian."""
    pieces = (np.array_split(a.ravel(), r.size // 4096 + 1) for a in (r, cosine))
    return np.concatenate([function(*piece) for piece in zip(*pieces, strict=True)]).reshape(
        r.shape
    )
