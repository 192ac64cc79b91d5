"""A user's own density, against ions that were drawn one by one."""

import csv
import functools
import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from scene import CENTRE, PROBES, SHAPE, doubted, draw

import vmijax
from vmijax import simulate

TRUTH = {"radius": 40.0, "width": 2.0, "kappa": 3.0}
START = {"ions": 1.0, "radius": 38.5, "width": 3.0, "kappa": 1.0}
RING = simulate.Ring(40, 2, axes=lambda cosine: np.exp(3 * cosine**2))


def shell(p, r):
    return jnp.exp(-0.5 * ((r - p["radius"]) / p["width"]) ** 2) / r**2


def watson(p, r, cosine):
    return p["ions"] * shell(p, r) * jnp.exp(p["kappa"] * (cosine**2 - 1))


@functools.cache
def plain():
    return vmijax.invert(draw([RING], 1e5), r_max=60)


@functools.cache
def fitted():
    return plain().refit(watson, START)


def probed(geometry, seed, **changes):
    sample = [replace(RING, probe=PROBES[0], **changes)]
    return draw(sample if geometry else simulate.probe_only(sample), 2e5, seed, geometry)


def quietly(image, **options):
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        return vmijax.invert(image, **options)


def assert_true(own, truth=TRUTH, loosest=0.02):
    assert own.converged
    assert own.describes_data
    for name, value in truth.items():
        assert own.values[name] == pytest.approx(value, abs=3.5 * own.values_err[name])
        assert np.all(own.values_err[name] < loosest * np.abs(value))


def test_the_values_from_a_start_of_any_size():
    own = fitted()
    assert_true(own)
    assert own.names == tuple(START)
    assert np.sqrt(np.diag(own.covariance)) == pytest.approx([*own.values_err.values()])
    channel = own.channel(30, 50)
    assert channel.counts_err == pytest.approx(1e5**0.5, rel=0.05)
    assert channel.cos2 == pytest.approx(RING.moment(2), abs=3.5 * channel.cos2_err)


def test_the_probes_uncertainty_is_included():
    image = probed("perpendicular", 1)
    joint = vmijax.align(image, probed(None, 2), geometry="perpendicular", r_max=60)
    exact = vmijax.Detection([1.0, 0.0, 2 * 0.65 / 3 / (0.35 + 0.65 / 3)])
    fits = [
        vmijax.align(image, p, geometry="perpendicular", r_max=60) for p in (joint.probe, exact)
    ]
    owns = [fit.refit(watson, START) for fit in (joint, *fits)]
    for own in owns:
        assert_true(own)
    together, given, known = (own.values_err["kappa"] for own in owns)
    assert together == pytest.approx(given, rel=0.1)
    assert together > 1.05 * known


def test_two_geometries_with_recoil_and_no_probe_image():
    images = {
        name: probed(name, i, recoil=10) for i, name in enumerate(["parallel", "perpendicular"])
    }
    fit = vmijax.align(images, recoil=10, r_max=60)
    assert_true(fit.refit(watson, START))
    (line,) = fit.lines([40])
    assert line.cos2 == pytest.approx(RING.moment(2), abs=3.5 * line.cos2_err)


def test_a_ladder_that_is_narrower_than_the_basis():
    def ladder(p, r, cosine):
        radii = p["first"] - p["step"] * jnp.arange(3)
        return jnp.exp(p["heights"]) @ shell({"radius": radii, "width": p["width"]}, r)

    image = draw([simulate.Ring(radius, 0.6) for radius in (48, 40, 32)], 1e5)
    fit = quietly(image, centre=CENTRE, r_max=60, k_max=20)
    own = fit.refit(ladder, {"first": 48.5, "step": 8.2, "width": 1.0, "heights": np.zeros(3)})
    assert own.values["heights"].shape == own.values_err["heights"].shape == (3,)
    assert_true(own, {"first": 48, "step": 8, "width": 0.6})


@pytest.mark.parametrize("optimiser", [optax.adam(0.1), optax.lbfgs()])
def test_an_optax_optimiser_finds_the_same_values(optimiser):
    own = plain().refit(watson, START, optimiser=optimiser)
    for name, value in fitted().values.items():
        assert own.values[name] == pytest.approx(value, abs=0.2 * own.values_err[name])


def test_an_optimiser_that_goes_nowhere_gives_no_error_bar():
    own = doubted("error bar", plain().refit, watson, START, optimiser=optax.sgd(0.0))
    assert not own.converged
    assert np.isinf([*own.values_err.values()]).all()


def test_a_wrong_model_says_so():
    def parabola(p, r, cosine):
        return p["ions"] * shell(p, r) * (1 + p["kappa"] * cosine**2)

    own = doubted("does not describe", plain().refit, parabola, START)
    assert not own.describes_data
    assert own.misfit > 5


def test_a_poor_start_says_so():
    def fixed_width(p, r, cosine):
        return watson(p | {"width": 0.5}, r, cosine)

    own = doubted(
        "start is poor", plain().refit, fixed_width, {"ions": 1, "radius": 58, "kappa": 1}
    )
    assert not own.converged
    assert np.isinf([*own.values_err.values()]).all()


def test_values_that_the_image_cannot_fix_spoil_no_others():
    def wasteful(p, r, cosine):
        return p["again"] * watson(p, r, cosine)

    start = START | {"again": 2.0, "unused": 5.0}
    own = doubted("does not change with unused", plain().refit, wasteful, start)
    assert any("cannot part ions, again" in doubt for doubt in own.warnings)
    assert np.isnan([own.values[name] for name in ("ions", "again", "unused")]).all()
    assert own.values_err["kappa"] == pytest.approx(fitted().values_err["kappa"], rel=0.01)


def test_a_density_that_ends_up_negative_says_so():
    def dipole(p, r, cosine):
        return p["ions"] * shell(p, r) * (1 + p["kappa"] * (1.5 * cosine**2 - 0.5))

    image = draw([simulate.Ring(40, 2, axes=lambda cosine: cosine**4)], 1e5)
    fit = quietly(image - 0.3 * draw([simulate.Ring(40, 2)], 1e5, 1), centre=CENTRE, r_max=60)
    own = doubted("density is negative", fit.refit, dipole, START)
    assert np.isinf(own.values_err["kappa"])


@pytest.mark.parametrize(
    ("density", "start", "message"),
    [
        (lambda p, r, c: p["a"] * c, {"a": 1.0}, "negative at r"),
        (lambda p, r, c: jnp.log(p["a"] - r), {"a": 30.0}, "NaN or infinite"),
        (lambda p, r, c: 0 * p["a"], {"a": 1.0}, "zero everywhere"),
        (
            lambda p, r, c: jnp.sqrt(p["a"] * jnp.maximum(40 - r, 0)),
            {"a": 1.0},
            "derivative along a",
        ),
        (lambda p, r, c: np.exp(-p["a"] * r), {"a": 1.0}, "jax.numpy"),
        (lambda p, r, c: p["b"], {"a": 1.0}, "asks for 'b'"),
        (lambda p, r, c: p["a"] * r, {"a": [1.0, 2.0]}, "one real number"),
        (lambda p, r: r, {"a": 1.0}, "cannot evaluate"),
        ("watson", START, "give a function"),
        (watson, {}, "dictionary"),
        (watson, START | {"kappa": np.nan}, "finite"),
    ],
)
def test_bad_input(density, start, message):
    with pytest.raises(vmijax.InputError, match=message):
        plain().refit(density, start)


def test_tables_files_and_figure(tmp_path):
    own = fitted()
    own.to_csv(tmp_path / "own.csv")
    with (tmp_path / "own.csv").open(encoding="utf-8-sig") as file:
        rows = {row["parameter"]: float(row["value_err"]) for row in csv.DictReader(file)}
    assert rows == pytest.approx(own.values_err)

    own.save(tmp_path / "own.h5")
    loaded = vmijax.load(tmp_path / "own.h5")
    assert (loaded.values, loaded.summary()) == (own.values, own.summary())
    assert loaded.channel(30, 50).cos2_err == pytest.approx(own.channel(30, 50).cos2_err)
    assert np.array_equal(loaded.fit.coefficients, plain().coefficients)

    figure = loaded.plot()
    pyplot.close(figure)
    assert f"kappa = {own.values['kappa']:.3f}(" in figure.get_suptitle()


def test_uneven_efficiency_is_in_the_error_bars_and_is_no_misfit():
    wear = simulate.worn(SHAPE, rms=0.06, length=15, seed=3)
    fit = quietly(draw([RING], 1e6, efficiency=wear), r_max=60)
    own, (line,) = fit.refit(watson, START), fit.lines([40])
    assert_true(own, loosest=0.05)
    assert line.cos2 == pytest.approx(RING.moment(2), abs=3.5 * line.cos2_err)
    free = fit.channel(30, 50).cos2_err
    assert free > 4 * plain().channel(30, 50).cos2_err / 10**0.5
    assert line.cos2_err == pytest.approx(free, rel=0.3)
    assert own.channel(30, 50).cos2_err == pytest.approx(free, rel=0.4)
