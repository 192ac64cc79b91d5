"""`solve`, `posterior` and `forecast` beside what refits, NUTS and real experiments give.

The ions are simulated, and seen through an oblique probe. Needs `vmijax[notebooks]`, for blackjax.
"""

import argparse
import time
import warnings

import blackjax
import jax
import numpy as np
from _replicas import print_table

import vmijax
from vmijax import regularisers, simulate

SHAPE, CENTRE, RING = (96, 100), (47.3, 50.6), (24, 42)
OBLIQUE = {"omega": 50.0, "alpha": 35.0}
PROBE = simulate.linear_probe(0.25, 2)
SAMPLE = [
    simulate.Ring(17, 2.5, 0.4, simulate.aligned(0.45), PROBE),
    simulate.Ring(33, 2.5, 0.6, simulate.aligned(0.6), PROBE),
]


def pair(count: float, seed: int, **angles: object) -> list[np.ndarray]:
    clouds = (
        simulate.ions(SAMPLE, count, seed=2 * seed, **angles),
        simulate.ions(simulate.probe_only(SAMPLE), count, seed=2 * seed + 1),
    )
    return [simulate.image(cloud, SHAPE, CENTRE) * 1.0 for cloud in clouds]


def cos2(parameters: vmijax.Parameters) -> jax.Array:
    return parameters.channel(*RING).cos2


def row(what: str, found: float, reference: float, name: str) -> dict[str, str]:
    cells = what, f"{found:.4g}", f"{reference:.4g}", name, f"{found / reference:.3f}"
    return dict(zip(("Of", "Found", "Beside", "Which is", "Ratio"), cells, strict=True))


def derivatives(images: list[np.ndarray], fit: vmijax.Fit) -> list[dict[str, str]]:
    fixed = {"basis": fit.basis, "probe_l_max": max(fit.parameters.probe_orders), **OBLIQUE}
    makers = {
        "omega": (50, 0.5, lambda value: vmijax.align(*images, **fixed | {"omega": value})),
        "recoil": (6, 0.5, lambda value: vmijax.align(*images, **fixed, recoil=value)),
        "ridge": (30, 3, lambda value: fit.again(regulariser=value * regularisers.ridge())),
    }
    rows = []
    for name, (value, step, make) in makers.items():
        change = cos2(make(value + step).parameters) - cos2(make(value - step).parameters)
        slope = make(value).sensitivity(cos2, name)
        rows.append(row(f"d cos2 / d {name}", slope, change / (2 * step), "from refits"))
    return rows


def replicas(fit: vmijax.Fit, count: int) -> list[dict[str, str]]:
    images = np.swapaxes([pair(3e5, seed, **OBLIQUE) for seed in range(1, count + 1)], 0, 1)
    found = jax.lax.map(lambda both: cos2(fit.solve(*both)), tuple(images), batch_size=20)
    error = fit.channel(*RING).cos2_err
    return [
        row(
            "`solve` less the fit",
            abs(cos2(fit.solve()) - cos2(fit.parameters)),
            error,
            "the error",
        ),
        row(f"Scatter of {count} replicas", np.std(found, ddof=1), error, "the error"),
    ]


def sampled(fit: vmijax.Fit, draws: int) -> list[dict[str, str]]:
    target, ring, start = fit.posterior, fit.channel(*RING), time.perf_counter()
    nuts = blackjax.nuts(target.log_density, 0.15, np.ones(len(target.start)))

    def step(state: object, key: jax.Array) -> tuple[object, jax.Array]:
        state, _ = nuts.step(key, state)
        return state, cos2(target.parameters(state.position))

    keys = jax.random.split(jax.random.key(0), draws + draws // 10)
    found = np.asarray(jax.lax.scan(step, nuts.init(target.start), keys)[1][-draws:])
    name = f"{draws} NUTS draws, in {time.perf_counter() - start:.0f} s"
    return [
        row(
            f"Mean of {name}, less the fit",
            abs(found.mean() - ring.cos2),
            ring.cos2_err,
            "the error",
        ),
        row("Their scatter", found.std(), ring.cos2_err, "the error"),
    ]


def forecasts(fit: vmijax.Fit, cases: list[tuple[str, int]]) -> list[dict[str, str]]:
    rows = []
    for geometry, power in cases:
        plan = fit.forecast(10**power, 10**power, geometry)
        done = vmijax.align(*pair(10**power, power, geometry=geometry), geometry=geometry)
        errors = (each.channel(*RING).cos2_err for each in (plan, done))
        rows.append(row(f"Forecast, {geometry}, 1e{power} ions", *errors, "then measured"))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one forecast and a few draws")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", vmijax.FitWarning)
    fit = vmijax.align(*(images := pair(3e5, 0, **OBLIQUE)), **OBLIQUE)
    cases = [(name, p) for name in ("parallel", "perpendicular", "circular") for p in (4, 5, 6)]
    rows = [] if quick else derivatives(images, fit) + replicas(fit, 200)
    print_table(
        rows + sampled(fit, 5 if quick else 500) + forecasts(fit, cases[: 1 if quick else None])
    )


if __name__ == "__main__":
    main()
