"""Invert one simulated image with vmijax's SVD paths, pbasex and rBasex, beside the truth.

Detection is uniform and the centre is a whole pixel, as the other two programs need. All but rBasex
use the same Gaussians and orders. Prints a table and writes a figure. Needs `vmijax[peers]`.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import _peers
import numpy as np
from matplotlib.figure import Figure

import vmijax
from vmijax import simulate

Moments = tuple[np.ndarray, np.ndarray]
"""The radii, and the speed distribution times beta_0 = 1, beta_2 and beta_4, as [r, order]."""

RINGS = ((0.3, 0.2, -1.0, 0.0), (0.55, 0.3, 0.5, 0.6), (0.8, 0.5, 2.0, 0.0))
"""The radius as a part of the image's, the share of the ions, beta_2 and beta_4."""
WIDTH = 2.0
REACH = 3 * WIDTH
COLOURS = ("#0072b2", "#cc79a7", "#56b4e9", "#d55e00", "#009e73")


def simulated_image(radius: int, ions: float, seed: int) -> np.ndarray:
    rings = [
        simulate.Ring(place * radius, WIDTH, share, simulate.anisotropy({2: beta2, 4: beta4}))
        for place, share, beta2, beta4 in RINGS
    ]
    side = 2 * radius + 1
    return simulate.image(simulate.ions(rings, ions, seed=seed), (side, side), (radius, radius))


def truth(radius: int, ions: float) -> Moments:
    r = np.linspace(0, radius, 10 * radius + 1)
    places, shares, *betas = np.transpose(RINGS)
    peaks = np.exp(-0.5 * ((r[:, None] - places * radius) / WIDTH) ** 2)
    speeds = ions * shares * peaks / (WIDTH * np.sqrt(2 * np.pi))
    return r, speeds @ np.column_stack([np.ones(len(RINGS)), *betas])


def methods(image: np.ndarray, radius: int) -> dict[str, Callable[[], Moments]]:
    basis = vmijax.Basis(r_max=radius, k_max=radius // 2, l_max=4, sigma=1.7)
    centre, r = (radius, radius), np.arange(radius + 1.0)
    gaussians = np.exp(-0.5 * ((r[:, None] - basis.radii) / basis.sigma) ** 2)
    shells = 4 * np.pi * r[:, None] ** 2 * gaussians / (basis.sigma * np.sqrt(2 * np.pi))

    plainly = {"basis": basis, "centre": centre, "method": "svd", "plain": True}

    def on_pixels() -> Moments:
        return r, shells @ vmijax.invert(image, **plainly).coefficients

    def with_axes_twice() -> Moments:
        """pbasex folds the image, which gives a pixel on a mirror line twice the weight."""
        shares = np.where(np.arange(len(image)) == radius, 0.5, 1.0)
        # These variances only set the weights, so the chi^2 that they give means nothing.
        with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
            fit = vmijax.invert(image, variance=np.outer(shares, shares), **plainly)
        return r, shells @ fit.coefficients

    def on_polar_grid() -> Moments:
        binned = vmijax.polar.rebin(image, centre, r_max=radius, shape=(2 * radius, 256))
        return r, shells @ vmijax.polar.invert(binned, basis).coefficients

    def pbasex() -> Moments:
        own = _peers.pbasex_basis(radius + 1, basis.radii, basis.sigma, basis.l_max)
        return _peers.pbasex(image, centre, own)

    return {
        "vmijax, plain": on_pixels,
        "axes twice": with_axes_twice,
        "vmijax.polar": on_polar_grid,
        "pbasex": pbasex,
        "rBasex": lambda: _peers.rbasex(image, centre, radius, basis.l_max),
    }


def table(results: dict[str, Moments], seconds: dict[str, float], radius: int) -> str:
    lines = [f"{'method':14}{'ring':>7}{'counts':>10}{'radius':>9}{'beta_2':>9}{'beta_4':>9}"]
    for place, *_ in RINGS:
        for name, (r, moments) in results.items():
            inside = np.abs(r - place * radius) <= REACH
            counts, second, fourth = moments[inside].sum(axis=0) * (r[1] - r[0])
            mean = np.average(r[inside], weights=moments[inside, 0])
            lines.append(
                f"{name:14}{place * radius:7.1f}{counts:10.0f}{mean:9.3f}"
                f"{second / counts:9.4f}{fourth / counts:9.4f}"
            )
        lines.append("")
    lines.append(f"{'method':14}{'from truth':>12}{'from pbasex':>13}{'seconds':>9}")
    for name, taken in seconds.items():
        true, peer = (distance(results[name], results[other]) for other in ("truth", "pbasex"))
        lines.append(f"{name:14}{true:12.2%}{peer:13.4%}{taken:9.1f}")
    lines.append("Distances are the rms difference of the speed distributions, over the peak.")
    lines.append("Times are of a first call, with imports, the basis and any error bars.")
    return "\n".join(lines)


def excess(result: Moments, reference: Moments) -> np.ndarray:
    """The difference of two speed distributions at the first one's radii, over the peak."""
    expected = np.interp(result[0], reference[0], reference[1][:, 0])
    return (result[1][:, 0] - expected) / expected.max()


def distance(result: Moments, reference: Moments) -> float:
    return float(np.sqrt(np.mean(excess(result, reference) ** 2)))


def figure(results: dict[str, Moments]) -> Figure:
    page = Figure(figsize=(8, 9), layout="constrained")
    speed, error, beta2, beta4 = page.subplots(4, sharex=True)
    styles = [{"color": "black", "linewidth": 0.8}]
    styles += [
        {"color": colour, "marker": marker, "markersize": 4, "fillstyle": "none", "linewidth": 0}
        for colour, marker in zip(COLOURS, "o.s+x", strict=True)
    ]
    for (name, (r, moments)), style in zip(results.items(), styles, strict=True):
        speed.plot(r, moments[:, 0], label=name, **style)
        error.plot(r, 100 * excess((r, moments), results["truth"]), **style)
        lit = np.where(moments[:, 0] > 0.1 * moments[:, 0].max(), moments[:, 0], np.nan)
        beta2.plot(r, moments[:, 1] / lit, **style)
        beta4.plot(r, moments[:, 2] / lit, **style)
    speed.set(title="One simulated image", ylabel="ions per pixel of radius")
    speed.legend(frameon=False)
    error.set_ylabel("less the truth (% of peak)")
    beta2.set_ylabel(r"$\beta_2$")
    beta4.set(xlabel="radius (pixels)", ylabel=r"$\beta_4$")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a 101 x 101 image, not 257 x 257")
    parser.add_argument("--ions", type=float, default=1e6, help="in the image (1e6)")
    parser.add_argument("--seed", type=int, default=0, help="of the simulation (0)")
    parser.add_argument(
        "--figure", type=Path, default="compare_pbasex.png", help="to write (%(default)s)"
    )
    options = parser.parse_args()
    if not options.figure.parent.is_dir():
        parser.error(f"there is no folder {options.figure.parent}")

    radius = 50 if options.quick else 128
    try:
        image = simulated_image(radius, options.ions, options.seed)
        results, seconds = {"truth": truth(radius, options.ions)}, {}
        for name, method in methods(image, radius).items():
            start = time.perf_counter()
            results[name] = method()
            seconds[name] = time.perf_counter() - start
    except vmijax.InputError as error:
        parser.error(str(error))
    except ModuleNotFoundError as error:
        parser.error(f"{error.name} is missing; install it with pip install '.[peers]'")
    print(table(results, seconds, radius))
    figure(results).savefig(options.figure, dpi=120)
    print(f"Wrote {options.figure}")


if __name__ == "__main__":
    main()
