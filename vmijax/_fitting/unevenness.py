"""The detector's uneven efficiency, estimated from what breaks the images' symmetry.

The field is taken to be random, and alike everywhere and in all directions. Its asymmetric part is
then measured, and tells how large the symmetric part is, which no fit can tell from the sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from vmijax._data.measurement import Measurement
from vmijax._first_look.blocks import SURE, UNEVEN
from vmijax._fitting.contrasts import MirrorCells
from vmijax._fitting.pilot import Pilot, fit_pilot
from vmijax._fitting.preparation import Preparation, are_alike, refined
from vmijax._fitting.random_field import Evidence, FieldPosterior, Modes
from vmijax._model.efficiency import Efficiency
from vmijax._model.renderer import Cloud
from vmijax._model.terms import GLOW, GLOW_LENGTH
from vmijax._options.settings import Settings

_FALSE_ALARM = 1e-3
"""The chance, at each length, that a flawless detector is taken for an uneven one."""
_LEFT_OVER = 0.03
"""One fault that leaves less than this of the asymmetry is its cause, and not the efficiency."""
_NEGLIGIBLE = 1e-3
"""The part of the signal, and of the hidden variance, that is dropped to keep the modes few."""
_PLACEMENT = ("row", "column", "axis")


def allow_for_efficiency(
    preparation: Preparation, settings: Settings
) -> tuple[Preparation, Efficiency | None]:
    """The pilots with any stray light and with the revealed efficiency, and the whole field."""
    if settings.efficiency == "uniform":
        return preparation, None
    pilots, probe = list(preparation.samples), preparation.probe
    if imaged := isinstance(probe, Pilot):
        pilots.append(probe)
    if (found := _find(pilots)) is None:
        return preparation, None
    # A pilot holds all its pixels, so each is let go as soon as another replaces it.
    probe = None if imaged else probe
    preparation = replace(preparation, samples=(), probe=probe)
    strengths, glows = [pilot.given_strength for pilot in pilots], found.glows
    if any(glows):
        for at, glow in enumerate(glows):
            pilots[at] = _with_glow(pilots[at], glow) if glow else pilots[at]
        found = _find(pilots, seek_glow=False)
    if efficiency := found and found.efficiency:
        for at, placement in enumerate(found.placements):
            pilots[at] = _corrected(pilots[at], strengths[at], placement, efficiency)
    elif any(glows):
        given = zip(pilots, strengths, strict=True)
        pilots = [pilot.tuned(strength, pilot.curve.chosen or 1.0) for pilot, strength in given]
    probe = pilots.pop() if imaged else probe
    return replace(preparation, samples=tuple(pilots), probe=probe), efficiency or None


def _corrected(
    pilot: Pilot, strength: float | None, placement: np.ndarray, efficiency: Efficiency
) -> Pilot:
    """With the revealed efficiency as part of the gain, and fitted again."""
    before, view = pilot.measurement, pilot.measurement.view
    revealed = efficiency.map(*view.frame.grid)
    gain = revealed if view.frame.gain is None else revealed * view.frame.gain
    view = replace(view, frame=replace(view.frame, gain=gain))
    factor = before.gather(revealed)
    renderer = replace(before.renderer, gain=before.renderer.gain * factor)
    if pilot.weights is not None:  # these give the Fisher matrix that it has
        pilot = replace(pilot, weights=pilot.weights / np.where(factor, factor, 1.0) ** 2)
    covariance, settled = pilot.detector_covariance + placement, pilot.settled
    corrected = replace(before, renderer=renderer, view=view)
    # The centre and the axis had moved to meet the field.
    placing = tuple(name for name in view.free if name in _PLACEMENT)
    pilot = fit_pilot(corrected, pilot.cloud, strength, pilot, in_place=True, free=placing)
    return replace(pilot, detector_covariance=covariance, settled=settled)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """One image's cells, with the data's excess over the fit and each mode, as fractions."""

    modes: Modes
    cells: MirrorCells
    excess: np.ndarray
    design: np.ndarray

    @classmethod
    def of(cls, fit: Measurement, mean: np.ndarray, modes: Modes) -> "_Residuals":
        cells = MirrorCells.of(fit, mean, modes.cell, mean - fit.background)
        middles = (cells.fractions(cells.signal * line) for line in fit.positions)
        return cls(modes, cells, cells.fractions(fit.data - mean)[:, None], modes.at(*middles))

    def contrasts(self, grain: float = 0.0) -> np.ndarray:
        """The excess's, and then each mode's."""
        return self.cells.contrasts(np.hstack([self.excess, self.design]), grain)

    def asymmetry(self) -> float:
        """The score of the field's power, at the shortest length: what noise does not explain."""
        observed, design = np.hsplit(self.contrasts(), [1])
        scores = (observed[:, 0] @ design) ** 2 - np.sum(design**2, axis=0)
        return float(self.modes.spectra[0] @ scores)

    def without_shift(self, fit: Measurement, slopes: dict[str, np.ndarray]) -> "_Residuals":
        """On a broad cloud a sloping field is much like a shift, which a fitted centre follows."""
        if "row" not in fit.view.free:
            return self
        shifts = [self.modes.cell * self.cells.fractions(slopes[name]) for name in _PLACEMENT[:2]]
        return replace(self, cells=self.cells.beside(np.transpose(shifts)))

    def without_nuisances(
        self, fit: Measurement, cloud: Cloud, turning: np.ndarray
    ) -> "_Residuals":
        """Discount distortion, a fitted axis, and orientation or a tilt if that is all there is.

        `turning` is the image's derivative along the axis, per degree.
        """
        cells = self.cells.beside_distortion(fit, cloud)
        tilted = cells.beside(90 * cells.fractions(turning)[:, None])
        cells = tilted if "axis" in fit.view.free else cells
        suspects = [tilted] if cells.sines else [tilted, replace(cells, odd=True)]
        candidates = [replace(self, cells=each) for each in (cells, *suspects)]
        trusted, *suspected = (each.asymmetry() for each in candidates)
        least = int(np.argmin(suspected))
        return candidates[1 + least if suspected[least] < _LEFT_OVER * trusted else 0]


class _Found(NamedTuple):
    """Stray light in some images; or else the field, and what it adds to the covariance of each
    image's fitted detector."""

    glows: Sequence[tuple[float, float] | None] = ()
    efficiency: Efficiency | None = None
    placements: Sequence[np.ndarray] = ()


def _find(pilots: Sequence[Pilot], seek_glow: bool = True) -> _Found | None:
    fits = [(pilot.measurement, pilot.cloud) for pilot in pilots]
    images = [(measurement, measurement.mean(cloud)) for measurement, cloud in fits]
    radius = max(_reach(*image) for image in images)
    modes = Modes.on_disc(radius, max(each.view.frame.pitch for each, _ in fits))
    plain = [_Residuals.of(*image, modes) for image in images]
    if _first_guess(plain) is None:
        return None
    slopes = [dict(zip(_PLACEMENT, m.detector_slopes(_PLACEMENT, c), strict=True)) for m, c in fits]
    if seek_glow:
        glows = [_glow(*image, modes, along) for image, along in zip(images, slopes, strict=True)]
        if any(glows):
            return _Found(glows)
    unshifted = [w.without_shift(m, s) for w, (m, _), s in zip(plain, fits, slopes, strict=True)]
    # With few mirror images, all that shows may look like a shift. The fit has ruled that out.
    for candidates in (unshifted, plain):
        each = zip(candidates, fits, slopes, strict=True)
        projected = [w.without_nuisances(*fit, along["axis"]) for w, fit, along in each]
        if (found := _fit(projected)) is not None:
            break
    if found is not None and any(w.cells.faint.any() for w in projected):
        # Stray light is uneven too, and where the signal is faint it would pass for a deep field.
        bright = [replace(w, cells=w.cells.without(w.cells.faint)) for w in projected]
        if _evidence(bright, found.grain).rejects(found.posterior.powers):
            found = _fit(bright)
    if found is None:
        return None

    posterior, white = found.posterior, found.grain * modes.cell**2 * modes.white
    design = np.vstack([image.design for image in plain])
    ions = np.concatenate([w.cells.ions / max(w.cells.ions.sum(), 1e-300) for w in plain])
    zero = np.average(design, axis=0, weights=ions)
    shared = np.vstack([w.cells.shared(w.design) for w in plain]) - zero
    covariance = posterior.left * np.outer(posterior.widths, posterior.widths)
    covariance += np.diag(white)
    hidden = _principal(covariance, shared)
    variation = np.sum(((design - zero) @ np.vstack([posterior.mean, hidden]).T) ** 2, axis=1)
    hidden *= posterior.widening(modes.spectra @ np.sum(shared**2, axis=0))
    efficiency = Efficiency(
        modes.frequencies,
        modes.tables(posterior.mean[None], zero)[0],
        modes.tables(hidden, zero),
        depth=float(np.sqrt(np.average(variation, weights=ions))),
        length=float(np.exp(np.average(np.log(modes.lengths), weights=posterior.powers))),
    )
    placed = zip(images, plain, slopes, strict=True)
    placements = [_placement(*image, w, along, covariance) for image, w, along in placed]
    return _Found((), efficiency, placements)


def _glow(
    fit: Measurement, mean: np.ndarray, modes: Modes, slopes: dict[str, np.ndarray]
) -> tuple[float, float] | None:
    """The length and the depth of any stray counts.

    They add where an efficiency multiplies, so they show most where the signal is faint. They are
    taken if the evidence for both surely exceeds that for the efficiency alone.
    """
    signal = mean - fit.background
    length = GLOW_LENGTH * float(np.max(fit.annuli.radius * fit.live))
    typical = np.sum(signal**2) / np.abs(signal).sum()
    cells = MirrorCells.of(fit, mean, modes.cell, typical * fit.live)
    lit, excess = (cells.fractions(each)[:, None] for each in (signal, fit.data - mean))
    middles = [cells.fractions(cells.signal * line) for line in fit.positions]
    # The fit has moved to meet the glow, and a bright cell has faults of its own.
    moves = np.transpose([modes.cell * cells.fractions(slope) for slope in slopes.values()])
    cells = replace(cells.beside(moves), variance=cells.variance + (UNEVEN * lit[:, 0]) ** 2)
    image = _Residuals(modes, cells, excess, lit * modes.at(*middles))
    unit = fit.view.detector.having(dict(zip(GLOW.prior, (length, 1.0), strict=True)))
    design = np.column_stack([image.design, *(unit.shape(name, *middles) for name in GLOW.fields)])
    spectra = linalg.block_diag(modes.spectra, np.ones(len(GLOW.fields)))
    found = _fit([replace(image, modes=replace(modes, spectra=spectra), design=design)])
    if found is None:
        return None
    both, alone = found.posterior, _evidence([image], found.grain)
    without = alone.given(both.powers[:-1])
    to_beat = both.gain - SURE**2
    # The first, quick test settles most.
    if without.gain > to_beat or alone.likeliest(without).gain > to_beat:
        return None
    depth = typical * np.sqrt(both.powers[-1]) / fit.view.frame.pitch**2
    return length, float(depth)


def _with_glow(pilot: Pilot, glow: tuple[float, float]) -> Pilot:
    """Fitted again with stray counts, at the strength that it had."""
    lit = pilot.measurement.seeing(pilot.measurement.view.with_glow(*glow))
    for _ in range(2):  # the glow passed for noise, if that was measured
        pilot = fit_pilot(lit, pilot.cloud, pilot.curve.chosen, earlier=pilot, in_place=True)
        lit = pilot.measurement.seeing(refined(pilot))
        if are_alike(pilot.measurement.view, lit.view, pilot.equations.basis):
            break
    return pilot


class _Field(NamedTuple):
    posterior: FieldPosterior
    grain: float
    """The variance from cell to cell that neither the noise nor the smooth field explains."""


def _fit(residuals: Sequence[_Residuals]) -> _Field | None:
    if (first := _first_guess(residuals)) is None:
        return None
    evidence, powers = first
    posterior = evidence.likeliest(evidence.given(powers), steps=2)
    for _ in range(2):
        if grain := _grain(residuals, posterior):
            evidence = _evidence(residuals, grain)
            posterior = evidence.given(posterior.powers)
        posterior = evidence.likeliest(posterior)
    return _Field(posterior, grain)


def _reach(measurement: Measurement, mean: np.ndarray) -> float:
    """The radius that holds all but a thousandth of the signal."""
    within = np.cumsum(np.maximum(measurement.by_annulus(mean - measurement.background), 0.0))
    return float(
        measurement.annuli.width * (1 + np.searchsorted(within, (1 - _NEGLIGIBLE) * within[-1]))
    )


def _evidence(residuals: Sequence[_Residuals], grain: float = 0.0) -> Evidence:
    table = np.vstack([image.contrasts(grain) for image in residuals])
    return Evidence.of(residuals[0].modes, table[:, 1:], table[:, 0])


def _first_guess(residuals: Sequence[_Residuals]) -> tuple[Evidence, np.ndarray] | None:
    evidence = _evidence(residuals)
    if not evidence.normal.any():
        return None
    chance, powers = evidence.first_guess()
    return (evidence, powers) if chance < _FALSE_ALARM else None


def _grain(residuals: Sequence[_Residuals], posterior: FieldPosterior) -> float:
    left = [(w.cells, w.excess - w.design @ posterior.mean[:, None]) for w in residuals]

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


def _placement(
    measurement: Measurement,
    mean: np.ndarray,
    image: _Residuals,
    slopes: dict[str, np.ndarray],
    covariance: np.ndarray,
) -> np.ndarray:
    """How far the centre and the axis may be moved by the part of the field that is not known."""
    free, cells = measurement.view.free, image.cells
    weights, moves = measurement.weights(mean), np.zeros((len(free), len(covariance)))
    for move, name in zip(moves, free, strict=True):
        if name in slopes:
            score = cells.sums(weights * slopes[name] * cells.signal) * np.isfinite(cells.variance)
            move[:] = score @ image.design / (np.sum(weights * slopes[name] ** 2) + 1e-300)
    return moves @ covariance @ moves.T
