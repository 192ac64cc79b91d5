"""Every option changes something or is refused, and each solver reaches the same optimum."""

import dataclasses
import inspect

import jax
import numpy as np
import optax
import pytest
from scene import BASIS, CENTRE, KNOWN, OUTER, SHAPE, WINDOWS, assert_true, doubted, pair, plain

import vmijax
from vmijax._first_look.first_view import Placement
from vmijax._options.settings import Settings

ROWS = np.indices(SHAPE)[0]
CHANGES = {
    "centre": (64.4, 70.6),
    "axis": 0.5,
    "ellipse": (1.003, 20),
    "distortion": "auto",
    "background": 0.01,
    "gain": 1 + ROWS / 1e4,
    "mask": ROWS == 20,
    "inner_radius": 5,
    "outer_radius": 56,
    "rim": (64, 70, 56),
    "saturation": 60,
    "spot": 5,
    "keep_blemishes": True,
    "l_max": 10,
    "odd": True,
    "r_max": 62,
    "k_max": 26,
    "sigma": 2.0,
    "positivity": "softplus",
    "likelihood": "gaussian",
    "variance": 40 + ROWS,
    "regulariser": 30 * vmijax.regularisers.ridge(),
    "optimiser": optax.sgd(0.5),
    "max_steps": 1,
    "cutoff": 0.1,
    "calibration": 1e-4,
}
PROBE_CHANGES = {
    "joint": False,
    "recoil": 5.0,
    "probe_centre": (64.4, 70.6),
    "probe_axis": 0.5,
    "probe_background": 0.01,
    "probe_variance": 40.0,
    "probe_l_max": 8,
    "probe_odd": True,
    "probe_smoothness": 0.01,
}
REFUSED = {
    "gradient": {"cutoff"},
    "svd": {"positivity", "regulariser", "optimiser", "max_steps"},
    "landweber": {"positivity", "regulariser", "optimiser", "cutoff"},
}
FOR_SCANS = {
    "delays": [0.0],
    "sources": ["a"],
    "channels": WINDOWS,
    "output": "a.h5",
    "client": "a",
}


def numbers(fit):
    channel = fit.channel(*OUTER)
    return np.nan_to_num([channel.cos2, channel.cos2_err, channel.energy]).tolist()


def test_tables_hold_every_keyword():
    others = {"image", "probe", "geometry", "omega", "alpha", "method", "progress"}
    others |= {"efficiency"}  # it acts only on an uneven detector, and has its own tests
    others |= {"isotropic"}  # it acts only on a scan with no probe image
    others |= {"basis", "plain"}  # these stand for several of the others
    keywords = set(inspect.signature(vmijax.align).parameters)
    assert keywords == {*CHANGES, *PROBE_CHANGES, *FOR_SCANS, *others}


def test_each_option_is_in_both_calls_with_the_default_that_it_was_declared_with():
    of_invert, of_align = (inspect.signature(f).parameters for f in (vmijax.invert, vmijax.align))
    assert all(of_align[name].default == own.default for name, own in of_invert.items())
    of_the_probe = {"probe", "geometry", "omega", "alpha", "isotropic", *PROBE_CHANGES}
    assert set(of_align) - set(of_invert) == of_the_probe
    for field in (*dataclasses.fields(Settings), *dataclasses.fields(Placement)):
        assert of_align[field.name].default == field.default, field.name


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("method", REFUSED)
def test_option_changes_something_or_is_refused(method):
    image = plain(1e5)
    image[20:23, 80:83] += 500
    options = KNOWN | {"method": method}
    before = numbers(vmijax.invert(image, **options))
    for name, value in CHANGES.items():
        if name in REFUSED[method]:
            with pytest.raises(vmijax.InputError, match="cannot use"):
                vmijax.invert(image, **options | {name: value})
        elif name == "max_steps":  # the default fit starts next to its optimum
            far = {"optimiser": optax.sgd(0.2), "regulariser": None}
            slow = options | (far if method == "gradient" else {})
            assert vmijax.invert(image, **slow).converged
            assert not vmijax.invert(image, **slow | {name: value}).converged
        else:
            assert numbers(vmijax.invert(image, **options | {name: value})) != before, name


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_option_of_the_probe_changes_something():
    images, options = pair(count=1e5), KNOWN | {"geometry": "parallel"}
    before = numbers(vmijax.align(*images, **options))
    for name, value in PROBE_CHANGES.items():
        assert numbers(vmijax.align(*images, **options | {name: value})) != before, name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": (500, 70)}, "outside the frame"),
        ({"centre": (np.nan, 70)}, "finite"),
        ({"l_max": 3}, "odd"),
        ({"l_max": 400}, "whole number from 0 to"),
        ({"k_max": 10**6}, "Lower k_max"),
        ({"k_max": 10, "sigma": 0.5}, "gaps"),
        ({"r_max": 1e4}, "no pixel lies beyond"),
        ({"mask": np.zeros((3, 3))}, "one value for each pixel"),
        ({"mask": np.ones(SHAPE)}, "no pixel is left"),
        ({"method": "abel"}, "choose from"),
        ({"optimiser": "adam"}, "optax"),
        ({"variance": 0}, "above 0"),
        *(({name: value}, "is for a scan") for name, value in FOR_SCANS.items()),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_senseless_option_is_refused(options, message):
    with pytest.raises(vmijax.InputError, match=message):
        vmijax.invert(plain(1e4), **options)


def test_vast_image_is_refused_before_it_is_copied():
    with pytest.raises(vmijax.InputError, match="8192"):
        vmijax.invert(np.broadcast_to(np.uint8(1), (10**5, 10**5)))


@pytest.mark.parametrize(
    ("positivity", "optimiser"),
    [
        ("none", optax.adam(0.05)),
        ("none", optax.lbfgs()),
        ("projected", optax.sgd(0.3, momentum=0.5)),
        ("softplus", None),
        ("softplus", optax.adam(0.05)),
    ],
    ids=["adam", "lbfgs", "projected sgd", "softplus", "softplus adam"],
)
def test_optimisers_reach_the_optimum_of_newton_steps(positivity, optimiser):
    image, bounded = plain(3e4), "none" if positivity == "none" else "projected"
    newton = vmijax.invert(image, positivity=bounded, **KNOWN).channel(*OUTER)
    fit = vmijax.invert(image, positivity=positivity, optimiser=optimiser, **KNOWN)
    assert fit.converged
    assert fit.channel(*OUTER).cos2 == pytest.approx(newton.cos2, abs=0.2 * newton.cos2_err)


@pytest.mark.parametrize("positivity", ["none", "projected", "softplus"])
def test_positivity_holds(positivity):
    fit = vmijax.invert(plain(3e4), positivity=positivity, regulariser=None, **KNOWN)
    r, theta = np.arange(5, 60, 0.25)[:, None], np.radians(np.arange(91))
    values = fit.density(r * np.sin(theta), r * np.cos(theta))
    assert (values.min() > -0.005 * values.max()) == (positivity != "none")
    assert_true(fit, largest_error=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"optimiser": optax.sgd(1e-9), "max_steps": 3, "regulariser": None},
        {"method": "landweber", "max_steps": 2},
    ],
    ids=["gradient", "landweber"],
)
def test_fit_that_runs_out_of_steps_has_not_converged(options):
    assert not doubted("did not converge", vmijax.invert, plain(), **KNOWN | options).converged


def test_fit_leaves_jax_and_the_image_as_they_were():
    image = plain()
    fit = vmijax.invert(image, centre=CENTRE, **BASIS)
    assert not jax.config.jax_enable_x64
    assert type(fit.coefficients) is np.ndarray and fit.coefficients.dtype == np.float64
    np.testing.assert_array_equal(image, plain())
