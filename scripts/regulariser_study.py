"""Compare regularisers over strengths and count levels, on simulated images with a known truth.

Each regulariser first chooses its own strength, and is then refitted at multiples of that choice.
Prints a table, and writes every row to a CSV file beside a figure. To try a regulariser of your
own, write a function like `sparse_rings` in this file and add it to REGULARISERS.
"""

import argparse
import csv
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import vmijax
from vmijax import regularisers, simulate


def sparse_rings(parameters: vmijax.Parameters) -> jax.Array:
    """A group lasso, which prefers to leave whole radii empty. It is rounded at zero."""
    squares = jnp.sum((parameters.coefficients / parameters.scale) ** 2, axis=1)
    return jnp.sum(jnp.sqrt(squares + 0.01**2))


REGULARISERS = [
    regularisers.adaptive(),
    regularisers.ridge(),
    regularisers.smoothness(),
    regularisers.angular_damping(),
    regularisers.total_variation(),
    regularisers.entropy(),
    regularisers.Regulariser(sparse_rings),
]

RINGS = [
    simulate.Ring(15, 3.0, 0.20, simulate.anisotropy({2: -0.8})),
    simulate.Ring(21, 3.0, 0.20, simulate.anisotropy({2: 1.2})),
    simulate.Ring(35, 1.5, 0.50, simulate.aligned(0.65)),
    simulate.Ring(44, 1.5, 0.10, simulate.anisotropy({2: 1.0})),
]
"""A broad band across which beta changes, a sharp ring and a faint one: no smoothing suits all."""
CHANNELS = [(6, 30), (30, 40), (40, 49)]
SHAPE, CENTRE = (105, 105), (52.0, 52.0)
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black")
ERRORS = {
    "spectrum": "spectrum, relative",
    "slice": "3D distribution, relative",
    "cos2": r"$\langle\cos^2\theta\rangle$ of the channels",
}


class Row(NamedTuple):
    """One setting, with its rms errors over the replicas; NaN unless every fit converged."""

    ions: float
    regulariser: str
    multiple: float
    strength: float
    spectrum: float
    slice: float
    cos2: float
    unconverged: int


def errors(fit: vmijax.Fit, ions: float) -> tuple[float, float, float]:
    """How far the fit is from the truth, in the order of ERRORS."""
    r, cosine = np.arange(0.25, 52, 0.5)[:, None], np.linspace(-0.995, 0.995, 200)
    true = np.zeros((len(r), len(cosine)))
    for ring in RINGS:
        radial = np.exp(-0.5 * ((r - ring.radius) / ring.width) ** 2) / np.sqrt(2 * np.pi)
        angular = ring.axes(cosine) if ring.axes else np.ones_like(cosine)
        true += ions * ring.share * radial / ring.width * angular / angular.mean()
    found = 4 * np.pi * r**2 * fit.density(r * np.sqrt(1 - cosine**2), r * cosine)
    shells = [true[(low < r[:, 0]) & (r[:, 0] < high)].sum(axis=0) for low, high in CHANNELS]
    true_cos2 = [np.average(cosine**2, weights=shell) for shell in shells]
    return (
        rms((found - true).mean(axis=1)) / rms(true.mean(axis=1)),
        rms(found - true) / rms(true),
        rms(np.subtract([fit.parameters.channel(*c).cos2 for c in CHANNELS], true_cos2)),
    )


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def first_fit(image: np.ndarray) -> vmijax.Fit:
    """Every other fit of the image reuses its basis and noise, so only the regulariser differs."""
    return vmijax.invert(image, centre=CENTRE, background=0, r_max=52, k_max=40, l_max=8)


def fitted(first: vmijax.Fit, regulariser: regularisers.Regulariser | None) -> vmijax.Fit:
    # Extreme strengths are meant to fit poorly; those that do not converge are counted.
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        return first.again(regulariser=regulariser)


def summarised(
    ions: float, name: str, multiple: float, strength: float, fits: Sequence[vmijax.Fit]
) -> Row:
    # A fit that stalled is still near its start, and says nothing about its regulariser.
    found = [errors(fit, ions) if fit.converged else 3 * (np.nan,) for fit in fits]
    spectrum, whole, cos2 = map(rms, np.transpose(found))
    failed = sum(not fit.converged for fit in fits)
    return Row(ions, name, multiple, strength, spectrum, whole, cos2, failed)


def study(ions: float, multiples: Sequence[float], seeds: range) -> Iterator[Row]:
    images = [simulate.image(simulate.ions(RINGS, ions, seed=s), SHAPE, CENTRE) for s in seeds]
    firsts = [first_fit(image) for image in images]
    yield summarised(ions, "none", 1.0, 0.0, [fitted(first, None) for first in firsts])
    for regulariser in tqdm(REGULARISERS, f"{ions:g} ions", leave=False, disable=None):
        name = repr(regulariser)
        automatic = [fitted(first, regulariser) for first in firsts]
        chosen = np.array([fit.strengths[name].chosen for fit in automatic])
        for multiple in multiples:
            strengths = multiple * chosen
            fits = automatic
            if multiple != 1:
                fits = [fitted(f, s * regulariser) for f, s in zip(firsts, strengths, strict=True)]
            yield summarised(ions, name, multiple, float(np.median(strengths)), fits)


def curves(rows: Sequence[Row]) -> dict[tuple[float, str], list[Row]]:
    """The rows of each count level and regulariser."""
    grouped: dict[tuple[float, str], list[Row]] = {}
    for row in rows:
        grouped.setdefault((row.ions, row.regulariser), []).append(row)
    return grouped


def table(rows: Sequence[Row]) -> str:
    lines = [
        f"{'':25}{'at the chosen strength':^39}{'best for the slice':>20}",
        f"{'ions':>7}  {'regulariser':16}{'strength':>10}{'spectrum':>10}{'slice':>9}{'cos2':>10}"
        f"{'multiple':>11}{'slice':>9}{'unconverged':>13}",
    ]
    for (ions, name), curve in curves(rows).items():
        (chosen,) = (row for row in curve if row.multiple == 1)
        best = min(curve, key=lambda row: (row.unconverged, row.slice))
        lines.append(
            f"{ions:7.0e}  {name:16}{chosen.strength:10.3g}{chosen.spectrum:10.2%}"
            f"{chosen.slice:9.2%}{chosen.cos2:10.4f}{best.multiple:11g}{best.slice:9.2%}"
            f"{sum(row.unconverged for row in curve):13}"
        )
    return "\n".join(lines)


def figure(rows: Sequence[Row]) -> Figure:
    levels = sorted({row.ions for row in rows})
    page = Figure(figsize=(2.5 + 3.5 * len(levels), 8), layout="constrained")
    axes = page.subplots(len(ERRORS), len(levels), sharex=True, squeeze=False)
    for (ions, name), curve in curves(rows).items():
        column = axes[:, levels.index(ions)]
        for ax, (error, label) in zip(column, ERRORS.items(), strict=True):
            values = [getattr(row, error) for row in curve]
            if name == "none":
                ax.axhline(values[0], color="grey", linestyle="--", label=name)
                continue
            place = [repr(regulariser) for regulariser in REGULARISERS].index(name)
            style = {"color": COLOURS[place % len(COLOURS)], "marker": "osv^D<>P"[place % 8]}
            ax.loglog([row.multiple for row in curve], values, label=name, markersize=4, **style)
            ax.set_ylabel(f"rms error of\n{label}")
        column[0].set_title(f"{ions:,.0f} simulated ions")
        column[-1].set_xlabel("strength over the chosen one")
    page.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one image, and two strengths")
    parser.add_argument("--ions", type=float, nargs="+", help="the count levels (1e4 1e5 1e6)")
    parser.add_argument("--replicas", type=int, help="images at each level (3)")
    parser.add_argument("--seed", type=int, default=0, help="of the first replica (0)")
    parser.add_argument(
        "--output", default="regulariser_study", help="write OUTPUT.csv and .png (%(default)s)"
    )
    options = parser.parse_args()
    levels = options.ions or ([1e4] if options.quick else [1e4, 1e5, 1e6])
    multiples = (0.1, 1.0) if options.quick else (0.01, 0.1, 1.0, 10.0, 100.0)
    replicas = (1 if options.quick else 3) if options.replicas is None else options.replicas
    sheet, picture = (Path(options.output + suffix) for suffix in (".csv", ".png"))
    if replicas < 1:
        parser.error("give at least one replica")
    if not sheet.parent.is_dir():
        parser.error(f"there is no folder {sheet.parent}")

    seeds = range(options.seed, options.seed + replicas)
    try:
        rows = [row for ions in sorted(set(levels)) for row in study(ions, multiples, seeds)]
    except vmijax.InputError as error:
        parser.error(str(error))
    print(table(rows))
    with sheet.open("w", newline="") as file:
        csv.writer(file).writerows([Row._fields, *rows])
    figure(rows).savefig(picture, dpi=120)
    print(f"Wrote {sheet} and {picture}")


if __name__ == "__main__":
    main()
