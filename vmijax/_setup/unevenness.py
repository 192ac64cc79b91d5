"""The detector's uneven efficiency, estimated from what breaks the images' symmetry.

The field is taken to be random, and alike everywhere and in all directions. Its asymmetric part is
then measured, and tells how large the symmetric part is, which no fit can tell from the sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from vmijax._data.measurement import Measurement
from vmijax._model.efficiency import Efficiency
from vmijax._model.renderer import Cloud
from vmijax._options.settings import Settings
from vmijax._setup.contrasts import Cells
from vmijax._setup.pilot import Pilot
from vmijax._setup.preparation import Preparation
from vmijax._setup.random_field import Evidence, Modes, Posterior

_FALSE_ALARM = 1e-3
"""The chance, at each length, that a flawless detector is taken for an uneven one."""
_LEFT_OVER = 0.1
"""One fault that leaves less than this of the asymmetry is its cause, and not the efficiency."""
_NEGLIGIBLE = 1e-3
"""The part of the hidden variance that is dropped, to keep the modes few."""
_PLACEMENT = ("row", "column", "axis")


def allow_for_efficiency(
    preparation: Preparation, settings: Settings
) -> tuple[Preparation, Efficiency | None]:
    """The pilots with the revealed efficiency in their frames' gain, and the whole field."""
    if settings.efficiency == "uniform":
        return preparation, None
    samples, probe = preparation.samples, preparation.probe
    pilots = [*samples, probe] if isinstance(probe, Pilot) else list(samples)
    found = _find([(pilot.measurement, pilot.cloud) for pilot in pilots])
    if found is None:
        return preparation, None
    efficiency, placements = found
    pilots = [_corrected(*pair, efficiency) for pair in zip(pilots, placements, strict=True)]
    probe = pilots.pop() if isinstance(probe, Pilot) else probe
    return replace(preparation, samples=tuple(pilots), probe=probe), efficiency


def find_efficiency(fits: Sequence[tuple[Measurement, Cloud]]) -> Efficiency | None:
    """One field for all these fitted images; None if they show no unevenness."""
    found = _find(fits)
    return found and found[0]


def corrected(measurement: Measurement, efficiency: Efficiency) -> Measurement:
    """The same pixels, with the revealed efficiency as part of their gain."""
    frame, renderer = measurement.view.frame, measurement.renderer
    gain = efficiency.map(*frame.grid)
    renderer = replace(renderer, gain=renderer.gain * measurement.annuli.gather(gain))
    frame = replace(frame, gain=gain if frame.gain is None else gain * frame.gain)
    return replace(measurement, renderer=renderer, view=replace(measurement.view, frame=frame))


def _corrected(pilot: Pilot, placement: np.ndarray, efficiency: Efficiency) -> Pilot:
    return replace(
        pilot,
        measurement=corrected(pilot.measurement, efficiency),
        detector_covariance=pilot.detector_covariance + placement,
    )


@dataclass(frozen=True, eq=False)
class _Witness:
    """One image's cells, with the data's excess over the fit and each mode, as fractions."""

    cells: Cells
    excess: np.ndarray
    design: np.ndarray

    @classmethod
    def of(cls, fit: Measurement, mean: np.ndarray, modes: Modes, size: float) -> "_Witness":
        cells = Cells.of(fit, mean, size)
        middles = (cells.fractions(cells.signal * line) for line in fit.positions)
        return cls(cells, cells.fractions(fit.data - mean)[:, None], modes.at(*middles))

    def asymmetry(self) -> float:
        """chi^2 of the contrasts, beyond what noise explains."""
        contrasts = self.cells.contrasts(self.excess)
        return float(np.sum(contrasts**2) - len(contrasts))

    def wary(self, slopes: dict[str, np.ndarray], free: tuple[str, ...]) -> "_Witness":
        """Blind to a fitted axis, and to orientation or a misplacement if that is all there is."""

        def ignoring(*names: str) -> Cells:
            return cells.ignoring(np.transpose([cells.fractions(slopes[name]) for name in names]))

        cells = self.cells
        cells = ignoring("axis") if "axis" in free else cells
        suspects = [replace(cells, odd=True)] * (not cells.sines)
        suspects += [
            ignoring(*names) for names in (("row", "column"), ("axis",)) if names[0] not in free
        ]
        trusting, others = replace(self, cells=cells), [replace(self, cells=c) for c in suspects]
        best = min(others, key=_Witness.asymmetry, default=trusting)
        return best if best.asymmetry() < _LEFT_OVER * trusting.asymmetry() else trusting


def _find(fits: Sequence[tuple[Measurement, Cloud]]) -> tuple[Efficiency, list[np.ndarray]] | None:
    """The field, and what it adds to the covariance of each image's fitted detector."""
    images = [(measurement, measurement.mean(cloud)) for measurement, cloud in fits]
    radius = max(_reach(*image) for image in images)
    modes = Modes.on_disc(radius, max(each.view.frame.pitch for each, _ in fits))
    size = 1.4 / modes.frequencies[-1]  # four or five cells to the shortest wave
    witnesses = [_Witness.of(*image, modes, size) for image in images]
    if (first := _first_guess(modes, witnesses)) is None:
        return None
    slopes = [dict(zip(_PLACEMENT, m.detector_slopes(_PLACEMENT, c), strict=True)) for m, c in fits]
    before, witnesses = (
        witnesses,
        [
            witness.wary(along, measurement.view.free)
            for witness, along, (measurement, _) in zip(witnesses, slopes, fits, strict=True)
        ],
    )
    if any(old.cells is not new.cells for old, new in zip(before, witnesses, strict=True)):
        first = _first_guess(modes, witnesses)
    if first is None:
        return None

    evidence, powers = first
    posterior = evidence.likeliest(powers, steps=2)
    for _ in range(2):
        if grain := _grain(witnesses, posterior):
            evidence = _evidence(modes, witnesses, grain)
        posterior = evidence.likeliest(posterior.powers)

    ions = [np.isfinite(w.cells.variance) * w.cells.sums(w.cells.signal) for w in witnesses]
    pairs = zip(ions, witnesses, strict=True)
    zero = np.mean([n @ w.design / n.sum() for n, w in pairs if n.any()], axis=0)
    shared = np.vstack([w.cells.shared(w.design) for w in before]) - zero
    white, powers = grain * size**2 * modes.white, posterior.powers
    reach = modes.spectra @ np.sum(shared**2, axis=0)
    hidden = _principal(posterior.covariance + np.diag(white), shared)
    efficiency = Efficiency(
        modes.frequencies,
        modes.tables(posterior.mean[None], zero)[0],
        modes.tables(hidden * _widening(posterior, reach), zero),
        depth=float(np.sqrt(powers.sum())),
        length=float(np.exp(np.average(np.log(modes.lengths), weights=powers))),
    )
    prior = powers @ modes.spectra + white
    return efficiency, [
        _placement(*image, witness, along, prior)
        for image, witness, along in zip(images, witnesses, slopes, strict=True)
    ]


def _reach(measurement: Measurement, mean: np.ndarray) -> float:
    """The radius that holds all but a thousandth of the signal."""
    annuli = measurement.annuli
    signal = np.bincount(annuli.annulus, (mean - measurement.background).sum(axis=1))
    within = np.cumsum(np.maximum(signal, 0.0))
    return float(annuli.width * (1 + np.searchsorted(within, 0.999 * within[-1])))


def _evidence(modes: Modes, witnesses: Sequence[_Witness], grain: float) -> Evidence:
    tables = [w.cells.contrasts(np.hstack([w.excess, w.design]), grain) for w in witnesses]
    table = np.vstack(tables)
    return Evidence.of(modes, table[:, 1:], table[:, 0])


def _first_guess(modes: Modes, witnesses: Sequence[_Witness]) -> tuple[Evidence, np.ndarray] | None:
    evidence = _evidence(modes, witnesses, 0.0)
    if not evidence.normal.any():
        return None
    chance, powers = evidence.first_guess()
    return (evidence, powers) if chance < _FALSE_ALARM else None


def _grain(witnesses: Sequence[_Witness], posterior: Posterior) -> float:
    """The variance from cell to cell that neither the noise nor the smooth field explains."""
    left = [(w.cells, w.excess - w.design @ posterior.mean[:, None]) for w in witnesses]

    def surplus(grain: float) -> float:
        contrasts = np.concatenate([cells.contrasts(values, grain) for cells, values in left])
        return np.sum(contrasts**2) - max(len(contrasts) - posterior.explained, 1.0)

    if surplus(0.0) <= 0:
        return 0.0
    most = sum(np.sum(values**2) for _, values in left)
    return optimize.brentq(lambda root: surplus(root**2), 0, np.sqrt(most), rtol=0.02) ** 2


def _principal(covariance: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A few independent fields [field, mode] that give `seen` @ amplitudes its covariance."""
    cross = seen @ covariance
    variances, vectors = np.linalg.eigh(cross @ seen.T)
    kept = np.cumsum(variances) > _NEGLIGIBLE * variances.sum()
    return (vectors[:, kept] / np.sqrt(variances[kept])).T[::-1] @ cross


def _widening(posterior: Posterior, reach: np.ndarray) -> float:
    """Student's factor: the variance `reach` @ powers is itself measured on a few patches only."""
    parts = reach * posterior.powers
    active = parts > 0.01 * parts.sum()
    information = posterior.information[np.ix_(active, active)]
    freedom = parts.sum() ** 2 / (reach[active] @ np.linalg.solve(information, reach[active]))
    return float(np.sqrt(1 + 2 / max(freedom - 2, 2)))


def _placement(
    measurement: Measurement,
    mean: np.ndarray,
    witness: _Witness,
    slopes: dict[str, np.ndarray],
    prior: np.ndarray,
) -> np.ndarray:
    """The centre and the axis were found before the correction, so the whole field moves them."""
    free, cells = measurement.view.free, witness.cells
    weights, moves = measurement.likelihood(mean).weights(mean), np.zeros((len(free), len(prior)))
    for move, name in zip(moves, free, strict=True):
        if name in slopes:
            pull = cells.sums(weights * slopes[name] * cells.signal) * np.isfinite(cells.variance)
            move[:] = pull @ witness.design / (np.sum(weights * slopes[name] ** 2) + 1e-300)
    return moves * prior @ moves.T
