"""Work that a fit spares itself. Each is counted and not timed, and must cost no accuracy."""

from dataclasses import replace

import numpy as np
import pytest
from scene import KNOWN, SHAPE, draw, pair, plain

import vmijax
from vmijax import _threads, simulate
from vmijax._data.frame import Frame
from vmijax._first_look.first_view import Exposure, Placement, first_views
from vmijax._fitting import preparation, resolution, solve
from vmijax._inference import constraints
from vmijax._inference.local_model import LocalModel
from vmijax._inference.optimise import minimise
from vmijax._options.settings import Settings


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def ring(radius, width, beta=1.0):
    return simulate.Ring(radius, width, axes=simulate.anisotropy({2: beta}))


@pytest.mark.parametrize("width", [1.5, 6.0])
def test_a_cameras_noise_is_known_before_the_first_pilot(monkeypatch, width):
    counts = draw([ring(45, width)], 2e5)
    image = simulate.photograph(counts, seed=1)
    pilots = calls_of(monkeypatch, preparation, "fit_pilot")
    channel = vmijax.invert(image).channel(45 - 3.5 * width, 45 + 3.5 * width)
    assert len(pilots) == 1
    assert channel.beta[2] == pytest.approx(1.0, abs=min(3.5 * channel.beta_err[2], 0.04))


def test_the_cores_share_the_pixels_with_the_same_result(monkeypatch):
    rows, columns = np.indices(SHAPE)
    stray = 3 * np.exp(-((rows - 30) ** 2 + (columns - 90) ** 2) / 4000)
    image = draw([ring(45, 3.0)], 5e5) + np.random.default_rng(0).poisson(stray)
    alone = vmijax.invert(image).channel(35, 55)
    monkeypatch.setattr(_threads, "_MANY_TILES", 0)
    monkeypatch.setattr(_threads, "_cores", lambda: 3)
    shared = vmijax.invert(image).channel(35, 55)
    assert (shared.cos2, shared.cos2_err) == pytest.approx((alone.cos2, alone.cos2_err), rel=1e-6)


def bases(monkeypatch, image, **options):
    """Alone and with a probe image, under a budget that the first just meets."""
    settings = Settings(regulariser=None, **options)  # the default would refine so small a basis
    (view,) = first_views([Exposure(Frame(image.astype(float)), Placement())], Settings())
    alone = resolution.choose_basis([view], settings, False)
    with monkeypatch.context() as patch:
        patch.setattr(resolution, "_AFFORDABLE", np.prod(alone.shape))
        return alone, resolution.choose_basis([view], settings, False, probe=view)


def test_a_dear_joint_fit_gives_up_only_a_rung_that_explains_next_to_nothing(monkeypatch):
    alone, joint = bases(monkeypatch, draw([ring(50, 1.5)], 1e6))
    assert joint == alone
    alone, joint = bases(monkeypatch, draw([ring(50, 8.0)], 1e5))
    assert joint.spacing > alone.spacing and joint.l_max == alone.l_max


def test_a_dear_joint_fit_gives_up_only_orders_that_explain_little(monkeypatch):
    image = draw([simulate.Ring(50, 1.5, axes=simulate.aligned(0.95))], 1e6)
    monkeypatch.setattr(resolution, "probe_order", lambda *_: 24)
    alone, joint = bases(monkeypatch, image)
    assert joint.spacing == alone.spacing and joint.l_max < alone.l_max
    assert resolution.with_margin(joint.l_max) >= alone.l_max
    assert bases(monkeypatch, image, l_max=30)[1].l_max == 30


def test_a_dear_joint_fit_gives_up_the_orders_of_a_saturated_crest(monkeypatch):
    monkeypatch.setattr(resolution, "probe_order", lambda *_: 24)
    sample = [simulate.Ring(radius, 1.5, axes=simulate.aligned(0.9)) for radius in (20, 50)]
    image = draw(sample, 1e6)
    whole, _ = bases(monkeypatch, image)
    alone, joint = bases(monkeypatch, np.minimum(image, int(0.5 * image.max())))
    assert whole.l_max <= joint.l_max <= alone.l_max - 10


def test_a_saturated_hot_spot_does_not_ask_for_every_order(monkeypatch):
    image = draw([ring(40, 6.0)], 1e6)
    image[30:36, 95:101] = 2 * image.max()
    assert bases(monkeypatch, image)[0].l_max <= 16


def test_holding_back_the_probes_steps_does_not_move_the_optimum(monkeypatch):
    def fitted():
        fit = vmijax.align(*pair("parallel", 1e5, 0), geometry="parallel")
        assert fit.converged
        return fit.channels()

    held = fitted()
    monkeypatch.setattr(constraints, "_PROXIMAL", 0.0)
    for first, second in zip(held, fitted(), strict=True):
        assert first.cos2 == pytest.approx(second.cos2, abs=0.1 * second.cos2_err)


def test_a_fisher_matrix_that_makes_the_steps_swing_is_renewed(monkeypatch):
    """A dim pixel's curvature can double within an error bar, so that the matrix seems fresh."""
    estimate = vmijax.invert(plain(), **KNOWN)._estimate
    problem = replace(estimate.problem(estimate.stages[0]), positivity="projected")
    monkeypatch.setattr(LocalModel, "is_stale", False)
    assert minimise(problem, fisher=problem.first.misfit_curvature() / 2, max_steps=10).converged


def test_only_an_ordinary_fit_frees_beta_where_lines_mix(monkeypatch):
    """In a joint fit of many orders, that took five times the iterations."""
    calls = calls_of(monkeypatch, solve, "starting_point")
    aligned, probe = pair()
    vmijax.invert(aligned, **KNOWN)
    vmijax.align(aligned, probe, geometry="parallel", **KNOWN)
    (alone, _), (joint, _) = calls
    assert alone.samples[0].prior.is_mixed
    assert not (joint.samples[0].prior.is_mixed or joint.probe.prior.is_mixed)
