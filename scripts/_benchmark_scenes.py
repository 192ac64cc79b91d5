"""The benchmark's images, simulated ion by ion and written to a folder."""

from pathlib import Path

import numpy as np

POOL = 32
"""Distinct frames in a stack. Longer ones repeat them."""


def windows(side: int) -> list[tuple[float, float]]:
    return [(80 * side / 513, 120 * side / 513), (128 * side / 513, 172 * side / 513)]


def centre(side: int) -> tuple[int, int]:
    """On a whole pixel, which is all that the peers can take without resampling."""
    return side // 2, side // 2


def _rings(side: int, axes, probed: bool) -> list:
    from vmijax import simulate

    size = side / 513
    probes = [simulate.linear_probe(0.35, 2), simulate.linear_probe(0.15, 4)]
    shapes = [(100 * size, 6 * size, 0.55), (150 * size, 7 * size, 0.45)]
    return [
        simulate.Ring(*shape, axes=axes, probe=probe if probed else None)
        for shape, probe in zip(shapes, probes, strict=True)
    ]


def _image(rings: list, side: int, count: float, seed: int, **geometry) -> np.ndarray:
    from vmijax import simulate

    ions = simulate.ions(rings, count, seed=seed, **geometry)
    return simulate.image(ions, (side, side), centre(side)).astype(np.uint16)


def stack(folder: Path, side: int, order: int, frames: int = POOL) -> float:
    """Frames of 1e5 ions that need about this order, and their true <cos^2 theta>."""
    from vmijax import simulate

    axes = simulate.anisotropy({2: 1.2, 4: 0.4}) if order <= 4 else simulate.aligned(0.9)
    rings = _rings(side, axes, probed=False)
    pool = [_image(rings, side, 1e5, seed) for seed in range(min(POOL, frames))]
    with (folder / "stack.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (frames, side, side)}
        np.lib.format.write_array_header_1_0(file, header)
        for index in range(frames):
            file.write(pool[index % POOL].astype("<u2").tobytes())
    return rings[0].moment(2)


def alignment(folder: Path, side: int, truths: list[float], count: float, geometry: str) -> None:
    """An image for each true <cos^2 theta>, and a probe image of 1e6 ions."""
    from vmijax import simulate

    np.save(folder / "probe.npy", _image(_rings(side, None, probed=True), side, 1e6, 0))
    images = [
        _image(_rings(side, simulate.aligned(truth), True), side, count, seed, geometry=geometry)
        for seed, truth in enumerate(truths, start=1)
    ]
    np.save(folder / "aligned.npy", np.squeeze(images))


def hits(folder: Path, side: int, count: int) -> None:
    """Rows of x, y, delay, at ten delays in random order."""
    from vmijax import simulate

    rings = _rings(side, simulate.anisotropy({2: 1.2}), probed=False)
    parts = [
        simulate.hits(simulate.ions(rings, count / 10, seed=seed), centre(side)).astype(np.float32)
        for seed in range(10)
    ]
    xy = np.concatenate(parts)
    delays = np.random.default_rng(0).integers(10, size=len(xy)).astype(np.float32)
    np.save(folder / "hits.npy", np.column_stack([xy, delays]))


def narrow_rings(folder: Path, side: int) -> list[float]:
    """Pairs of rings 2 pixels wide at half height and 6 apart, and their radii."""
    from vmijax import simulate

    radii = [round(share * side / 2) + step for share in (0.3, 0.6, 0.9) for step in (0.0, 6.0)]
    axes = simulate.anisotropy({2: 1.2, 4: 0.4})
    rings = [simulate.Ring(radius, 2 / 2.355, axes=axes) for radius in radii]
    np.save(folder / "narrow.npy", _image(rings, side, 2e3 * side, 0))
    return radii
