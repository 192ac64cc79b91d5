"""`invert` and `align`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import optax
from numpy.typing import ArrayLike

from vmijax._api.fit import Fit, Probe
from vmijax._api.geometries import by_geometry, require_determined
from vmijax._api.request import Request, probe_angles
from vmijax._api.scan import Scan
from vmijax._api.scan_input import is_scan
from vmijax._api.scan_probe import require_own_probe
from vmijax._api.scan_run import fit_scan
from vmijax._api.single import fit_images
from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._errors import InputError
from vmijax._fitting.preparation import Angles
from vmijax._io.result_file import FilePath
from vmijax._io.series import Series
from vmijax._model.arrays import refuse_tracers
from vmijax._model.basis import Basis
from vmijax._model.detection import Detection
from vmijax._model.parameters import Parameters
from vmijax._model.recoil import Recoil
from vmijax._options.regularisers import Regulariser
from vmijax._results.analysis import issue
from vmijax._results.calibration import Calibration
from vmijax._results.channel import Channels
from vmijax._sources import Hits, Stack

Auto = Literal["auto"]
Data = ArrayLike | Stack | Hits | Series | Sequence[FilePath | ArrayLike | Hits]
_NEED_A_SCAN = ("delays", "sources", "channels", "output", "client")
_OF_A_PROBE_IMAGE = ("probe_centre", "probe_axis", "probe_background", "probe_variance")
_OF_A_FITTED_PROBE = ("probe_l_max", "probe_smoothness")
_UNSEEN_ORDER = 8
"""Of a detection function that no image shows alone. It holds cos^8."""


def invert(
    image: Data,
    *,
    centre: tuple[float, float] | None = None,
    axis: float | Auto = 0.0,
    ellipse: tuple[float, float] | Auto | None = None,
    distortion: Auto | None = None,
    background: ArrayLike | Auto | None = None,
    efficiency: str = "auto",
    gain: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    inner_radius: float | None = None,
    outer_radius: float | None = None,
    rim: tuple[float, float, float] | str | None = "auto",
    saturation: float | str | None = "auto",
    spot: float | str | None = "auto",
    keep_blemishes: bool = False,
    l_max: int | None = None,
    odd: bool = False,
    r_max: float | None = None,
    k_max: int | None = None,
    sigma: float | None = None,
    basis: Basis | None = None,
    method: str = "gradient",
    plain: bool = False,
    positivity: str = "auto",
    likelihood: str = "auto",
    variance: ArrayLike | None = None,
    regulariser: Regulariser | Callable[[Parameters], Any] | str | None = "auto",
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    cutoff: float | None = None,
    calibration: Calibration | float | None = None,
    delays: ArrayLike | Literal["names"] | None = None,
    sources: Sequence[str] | None = None,
    channels: Channels = None,
    output: FilePath | None = None,
    client: Any = None,
    progress: bool = False,
) -> Fit | Scan:
    """Recover the 3D distribution behind an image that was detected uniformly.

    Whatever is left at None is chosen from the data. Lengths are in pixels and angles in degrees.
    Doubts about the result are issued as `FitWarning`s and kept in its `warnings`.

    Args:
        image: An array of (rows, columns) or `Hits`, which gives a `Fit`. An array of (frames,
            rows, columns), a `Stack`, a list of files, images or hits, or `Hits` with a delay
            column gives a `Scan`, whose frames share the detector, the basis and the probe.
        centre: (row, column).
        axis: The tilt of the symmetry axis from row 0 towards higher columns, or "auto".
        ellipse: The detector's distortion, as (ratio of the axes, angle of the long one), or
            "auto" to fit it. None is round.
        distortion: "auto" fits rings that are neither round nor elliptical.
        efficiency: "auto" estimates how uneven the detector is, and puts that in the error bars.
            "uniform" gives the counting errors alone.
        background: A flat level per pixel, an image, or "auto" to fit a level. None fits one only
            if it shows outside the signal; 0 rules it out.
        gain: Each pixel's relative efficiency.
        mask: True leaves a pixel out, as NaN in the image does.
        inner_radius, outer_radius: Leave out the pixels inside and outside these.
        rim, saturation, spot: The detector's active disc as (row, column, radius), the value at
            which pixels clip, and the radius of a spot of ions at rest. The pixels that they spoil
            are left out. "auto" finds each, and None turns it off.
        keep_blemishes: Keep hot and dead patches, rows and columns, and the mirror copies of a
            symmetrised image, which are otherwise left out.
        l_max, odd, r_max, k_max, sigma: The fields of the `Basis`.
        basis: All of those at once.
        method: "gradient", "svd" or "landweber".
        plain: With "svd", pBasex and nothing else: least squares on every pixel that is not masked.
        positivity: "projected", "softplus" or "none". "auto" is projected on the gradient path,
            and none on the others. With "landweber", "projected" is the paper's projection.
        likelihood: "poisson", "gaussian", or "auto" to decide from the image's scatter.
        variance: Of each pixel, or of all, for the Gaussian likelihood.
        regulariser: From `vmijax.regularisers`, the name of one, or any JAX function of the
            `Parameters`. "auto" is the adaptive one on the gradient path, and None is none.
        optimiser: Any optax optimiser, in place of the projected Newton steps.
        max_steps: The most steps of the optimiser or of Landweber's iteration.
        cutoff: For "svd", drop the singular values below this part of the largest.
        calibration: The energy scale, or its constant in eV per square pixel.
        delays: For a scan: one number a frame, or "names" to take them from the files' names and
            to sort the files by them.
        sources: For a scan: a name for each frame.
        channels: For a scan: the pairs of radii that `Scan.channels` gives, whose errors are
            found during the run. Any other can be asked for afterwards.
        output: For a scan: the result file, which is kept up to date during the run. The same
            call resumes from it; one with other options or frames is refused.
        client: For a scan: a `dask.distributed.Client`, or its scheduler's address.
        progress: Show the stages on standard error.

    Raises:
        InputError: With the cause and the remedy.
    """
    keywords = dict(locals())
    refuse_tracers([*keywords.values()])
    if isinstance(image, Mapping):
        raise InputError("Images in several geometries are for align. Give invert one, or a list.")
    return _run([(image, (0.0, 0.0))], None, Request.of(keywords), keywords)


def align(
    image: Data | Mapping[str | tuple[float, float], ArrayLike | Hits],
    probe: ArrayLike | Hits | Detection | Probe | Fit | Scan | None = None,
    *,
    geometry: str | None = None,
    omega: float | None = None,
    alpha: float | None = None,
    isotropic: tuple[float, float] | None = None,
    joint: bool = True,
    recoil: Recoil | Callable[[float], float] | Auto | None = None,
    probe_centre: tuple[float, float] | Auto | None = None,
    probe_axis: float | Auto | None = None,
    probe_background: ArrayLike | Auto | None = None,
    probe_variance: ArrayLike | None = None,
    probe_l_max: int | None = None,
    probe_odd: bool = False,
    probe_smoothness: float | None = None,
    centre: tuple[float, float] | None = None,
    axis: float | Auto = 0.0,
    ellipse: tuple[float, float] | Auto | None = None,
    distortion: Auto | None = None,
    background: ArrayLike | Auto | None = None,
    efficiency: str = "auto",
    gain: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    inner_radius: float | None = None,
    outer_radius: float | None = None,
    rim: tuple[float, float, float] | str | None = "auto",
    saturation: float | str | None = "auto",
    spot: float | str | None = "auto",
    keep_blemishes: bool = False,
    l_max: int | None = None,
    odd: bool = False,
    r_max: float | None = None,
    k_max: int | None = None,
    sigma: float | None = None,
    basis: Basis | None = None,
    method: str = "gradient",
    plain: bool = False,
    positivity: str = "auto",
    likelihood: str = "auto",
    variance: ArrayLike | None = None,
    regulariser: Regulariser | Callable[[Parameters], Any] | str | None = "auto",
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    cutoff: float | None = None,
    calibration: Calibration | float | None = None,
    delays: ArrayLike | Literal["names"] | None = None,
    sources: Sequence[str] | None = None,
    channels: Channels = None,
    output: FilePath | None = None,
    client: Any = None,
    progress: bool = False,
) -> Fit | Scan:
    """Recover the distribution of molecular axes, with the probe's preference taken out.

    The keywords that are not listed here are those of `invert`, and hold for both images.

    Args:
        image: The aligned sample. Or {geometry: image} for one sample in several geometries, each
            a name or (omega, alpha).
        probe: The image or hits of an isotropic sample, taken with the probe's axis in the
            detector's plane. Or an earlier fit or its `probe`, or an exactly known `Detection`.
            It may be left out with two different geometries, for a perpendicular scan, and for a
            scan with `isotropic` delays.
        geometry: "parallel", "perpendicular" or "circular": the probe's axis for `image`.
        omega, alpha: In place of a geometry, that axis's polar angle and azimuth. A `Detection`
            brings its own.
        isotropic: For a scan with no probe: the lowest and highest delay at which the sample is
            unaligned.
        joint: Fit both images at once. False is the paper's two steps, as the linear methods and
            scans always are.
        recoil: Non-axial recoil to take out: degrees, {(low, high): degrees} by channel, or "auto"
            to fit an angle for each channel. Or a measured one, as a function from the angle in
            degrees to the fragments per unit solid angle. None takes it to be axial.
        probe_centre, probe_axis, probe_background: For the probe image, where they differ.
        probe_variance: The probe image's; `variance` is the sample's alone.
        probe_l_max, probe_odd: The orders of the detection function.
        probe_smoothness: The strength with which beta'_l(r) is smoothed.
    """
    keywords = dict(locals())
    refuse_tracers([*keywords.values()])
    angles = probe_angles(geometry, omega, alpha)
    if isinstance(probe, Fit | Scan):
        probe = probe.probe
    own = (float(probe.omega), float(probe.alpha)) if isinstance(probe, Detection) else None
    if isinstance(image, Mapping):
        if angles or own not in (None, (0.0, 0.0)):
            raise InputError(
                "Each image has its own geometry. Leave out any other, and the angles."
            )
        images = by_geometry(image)
    elif angles and own not in (None, angles, (0.0, 0.0)):
        raise InputError(
            f"The Detection has (omega, alpha) = {own}, but {angles} was asked for. Give them once."
        )
    elif angles := angles or own:
        images = [(image, angles)]
    else:
        raise InputError(
            "The probe's direction is missing. Give a geometry (parallel, perpendicular or "
            "circular), or omega and alpha."
        )

    known = KnownProbe.of(probe) if isinstance(probe, Detection) else probe
    if isinstance(known, KnownProbe):
        _refuse(keywords, _OF_A_PROBE_IMAGE + _OF_A_FITTED_PROBE, "this probe is already known")
        keywords["probe_odd"] = any(l % 2 for l in known.orders)
    request = Request.of(keywords, images[0][1])
    scanned = is_scan(images[0][0])
    if isotropic is not None and not (scanned and known is None):
        raise InputError("isotropic is for a scan with no probe. Leave it out.")
    if scanned and known is None:
        require_own_probe(request, isotropic)
        _refuse(keywords, ["probe_smoothness"], "there is none")
    else:
        require_determined([angles for _, angles in images], known, request.settings)
    if known is None:
        _refuse(keywords, _OF_A_PROBE_IMAGE, "there is none")
        l_max = _UNSEEN_ORDER if probe_l_max is None else probe_l_max
        return _run(images, UnknownProbe.up_to(l_max, probe_odd), request, keywords)
    return _run(images, known, request, keywords)


def _refuse(keywords: dict[str, Any], names: Sequence[str], reason: str) -> None:
    for name in (name for name in names if keywords[name] is not None):
        raise InputError(f"{name} is for a probe image, but {reason}. Leave it out.")


def _run(
    images: Sequence[tuple[Any, Angles]], probe: Any, request: Request, keywords: dict[str, Any]
) -> Fit | Scan:
    result: Fit | Scan
    if is_scan(probe):
        raise InputError(
            "The probe has several frames or delays, but one probe serves all. Add them up with "
            "sum_frames (--sum-probe), or choose one."
        )
    if is_scan(image := images[0][0]):
        if request.settings.plain:
            raise InputError("plain is for one image. Fit the frames one by one.")
        if request.settings.fits_recoil:
            raise InputError(
                "A scan cannot fit the recoil. Fit it on one bright image, such as the sum of the "
                "most aligned frames, and give the angles."
            )
        result = fit_scan(image, probe, request, keywords)
    else:
        if given := [name for name in _NEED_A_SCAN if keywords[name] is not None]:
            raise InputError(
                f"{given[0]} is for a scan, but this is one image. Leave it out, or give a list "
                "of images."
            )
        result = fit_images(images, probe, request, keywords["progress"])
    issue(result.warnings, stacklevel=4)
    return result
