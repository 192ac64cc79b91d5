"""The basis: what the user fixed, and the rest from a survey of the images."""

import math
from typing import NamedTuple

import numpy as np

from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._first_look.blocks import SURE
from vmijax._first_look.detail import angular_detail, highest_order, radial_detail
from vmijax._first_look.extent import find_extent, well_seen
from vmijax._limits import require_memory
from vmijax._model.basis import Basis
from vmijax._options.settings import Settings

_SPACINGS = np.array([1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
"""Spacings of the Gaussians to choose from, in pixels. Few, so that compiled programs recur."""
_WIDTH = 0.75
"""sigma over the spacing: wide enough for a flat sum, narrow enough to be well conditioned."""
_AFFORDABLE = 2600
"""Coefficients in a basis that is chosen automatically; time grows as their cube."""
_TRIFLE = 400
"""Coefficients that take less time than the rest of a fit."""
_CREST = 3
"""A saturated crest, or hot spot, shows in every order. Up to this many times the highest on its
flanks they are kept, since with fewer the hidden crest comes out too low."""
_FEWEST_GAUSSIANS = 24
_LOWEST = 4
"""Of any l_max that is chosen, so that beta_4 is always given."""


class Needs(NamedTuple):
    """What an earlier fit's residuals showed, and the survey may miss."""

    radius: float = 0.0
    order: int = 0
    probe_order: int = 0


NO_NEEDS = Needs()


class _Orders(NamedTuple):
    """What an image shows of each order."""

    detail: np.ndarray
    on_flanks: int | None = None
    """The highest at the radii without saturated pixels, if others have some."""

    @classmethod
    def of(cls, view: View, r_max: float, odd: bool, sines: bool) -> "_Orders":
        # A hole in the crest of a sharp ring would show in every order.
        detail = angular_detail(view.with_clipped, r_max, odd, sines)
        if view.frame.clipped is None:
            return cls(detail)
        flanks = angular_detail(view, r_max, odd, sines, without=np.isfinite(view.frame.clipped))
        on_flanks = max(highest_order(flanks), _LOWEST)
        detail[_CREST * on_flanks + 1 :] = 0.0
        return cls(detail, on_flanks)

    @property
    def highest(self) -> int:
        return highest_order(self.detail)

    def essential(self, gaussians: float) -> int:
        """An l_max without the orders that only saturation shows, or that fail Akaike's test."""
        if self.on_flanks is not None:
            return min(self.highest + 2, with_margin(with_margin(self.on_flanks)))
        return highest_order(self.detail * (self.detail > 2 * gaussians)) + 2


class _Rungs(NamedTuple):
    """The spacings to choose from, finest first, and the chi^2 that each would miss."""

    spacings: np.ndarray
    missed: np.ndarray


def choose_basis(
    views: list[View],
    settings: Settings,
    sines: bool,
    coarse: bool = False,
    needs: Needs = NO_NEEDS,
    probe: View | None = None,
) -> Basis:
    """A basis for all the views, with the orders of the first. A `coarse` one finds an ellipse.

    The orders of a `probe` image count towards its cost.
    """
    pitch = max(view.frame.pitch for view in views)
    r_max = _radius(views, settings, needs, pitch)
    orders, l_max = _Orders(np.zeros(1)), settings.l_max
    if l_max is None:
        orders = _Orders.of(views[0], r_max, settings.odd, sines)
        l_max = with_margin(orders.highest)
        if needs.order > l_max:  # one order just beyond the margin is too faint to need another
            l_max = l_max + 2 if needs.order <= l_max + 2 else with_margin(needs.order)
        l_max = min(l_max, showable_order(r_max, pitch))

    rungs = _rungs(views, settings, r_max, pitch, coarse)
    of_probe = 0
    if probe is not None:
        of_probe = _count(probe_order(probe, r_max, settings, needs), settings.probe_odd)
    l_max, rung = _affordable(r_max, rungs, l_max, orders, of_probe, settings, needs)
    spacing, missed = rungs.spacings[rung], rungs.missed[rung]

    # Too few ions to show a sharp line do not show that it is broad. The error bars can say so
    # only if the basis holds it.
    if settings.is_adaptive and not (settings.k_max or settings.sigma or coarse):
        finest = max(spacing / 2, r_max * _count(l_max, settings.odd) / _TRIFLE)
        finer = [each for each in pitch * _SPACINGS if each >= finest]
        if finer and finer[0] < spacing:
            spacing, missed = finer[0], 0.0

    cheap = r_max / pitch * _count(l_max, settings.odd) < _AFFORDABLE / 4
    if spacing == pitch and missed > SURE**2 and cheap:
        # Pixels lie at all distances from the centre, so they can show a ring that is finer.
        spacing = spacing * 2 / 3
    k_max = settings.k_max or max(math.ceil(r_max / spacing - 1e-9), 2)
    if not (settings.r_max or settings.k_max):
        k_max += -k_max % 4
        if settings.method != "gradient":
            k_max = max(int(well_seen(views[0], k_max * spacing) / spacing + 1e-9), 2)
        r_max = k_max * spacing
    basis = Basis(r_max, k_max, l_max, settings.sigma or _WIDTH * r_max / k_max, settings.odd)
    _check(basis, pitch)
    return basis


def sharpest_first(views: list[View], r_max: float, settings: Settings, sines: bool) -> list[View]:
    """The view that shows the highest order leads, as `choose_basis` wants."""
    if settings.l_max is not None:
        return views
    return sorted(views, key=lambda view: -_Orders.of(view, r_max, settings.odd, sines).highest)


def probe_order(view: View, r_max: float, settings: Settings, needs: Needs) -> int:
    """The l_max of the detection function that a probe image shows."""
    if settings.probe_l_max is not None:
        return settings.probe_l_max
    seen = _Orders.of(view, r_max, settings.probe_odd, sines=False)
    highest = max(seen.highest, needs.probe_order)
    return min(max(highest + highest % 2 + 2, _LOWEST), 24)


def _radius(views: list[View], settings: Settings, needs: Needs, pitch: float) -> float:
    reach = max(float(view.radius[view.frame.used].max()) + pitch for view in views)
    if settings.r_max is not None and settings.r_max > 2 * reach:
        raise InputError(
            f"r_max is {settings.r_max:g}, but no pixel lies beyond {reach:.0f}. Lower it."
        )
    r_max = settings.r_max or max(needs.radius, *(find_extent(view).radius for view in views))
    if r_max < 4 * pitch:
        raise InputError(f"The fit would span a radius of only {r_max:g} pixels. Raise r_max.")
    return r_max


def _rungs(
    views: list[View], settings: Settings, r_max: float, pitch: float, coarse: bool
) -> _Rungs:
    if settings.k_max or settings.sigma:
        spacing = r_max / settings.k_max if settings.k_max else (settings.sigma or 0) / _WIDTH
        return _Rungs(np.array([spacing]), np.zeros(1))
    spacings = pitch * _SPACINGS
    usable = int(np.sum(spacings <= max(r_max / _FEWEST_GAUSSIANS, pitch)))
    missed = np.sum([radial_detail(view, r_max, spacings) for view in views], axis=0)
    # The first spacing that misses something, less two rungs: one to catch it, one in hand.
    too_coarse = np.flatnonzero(np.append(missed[: usable + 1], 1.0))[0]
    finest = max(usable - 2 if coarse else min(too_coarse - 2, usable - 1), 0)
    return _Rungs(spacings[finest:], missed[finest:])


def _affordable(
    r_max: float,
    rungs: _Rungs,
    l_max: int,
    orders: _Orders,
    of_probe: int,
    settings: Settings,
    needs: Needs,
) -> tuple[int, int]:
    """The l_max and the rung that are left within the budget.

    The sample gives up whichever explains less of the image for each coefficient that it costs.
    For the orders `of_probe`, it gives up only what explains next to nothing.
    """
    gaussians, rung = r_max / rungs.spacings, 0
    missed = np.append(rungs.missed, np.inf)

    def is_dear(further: int) -> bool:
        return bool(gaussians[rung] * (_count(l_max, settings.odd) + further) > _AFFORDABLE)

    while is_dear(0):
        radial_loss = 3 * missed[rung + 1]
        lost_orders = orders.detail[l_max - 1 : l_max + 1].sum() * (l_max / 2 + 1)
        angular_loss = lost_orders if settings.l_max is None and l_max > _LOWEST else np.inf
        if radial_loss > 0 and angular_loss == np.inf:
            break
        if angular_loss <= radial_loss:
            l_max -= 2
        else:
            rung += 1
    if not of_probe:
        return l_max, rung

    if is_dear(of_probe) and rung + 1 < len(gaussians):
        # Noise alone would explain one for each coefficient that the finer rung adds.
        added = (gaussians[rung] - gaussians[rung + 1]) * _count(l_max, settings.odd)
        rung += int(missed[rung + 1] < added)
    if settings.l_max is None:
        least = max(orders.essential(gaussians[rung]), needs.order, _LOWEST)
        while is_dear(of_probe) and l_max - 2 >= least:
            l_max -= 2
    return l_max, rung


def _count(l_max: int, odd: bool) -> int:
    """Of the orders up to l_max."""
    return l_max + 1 if odd else l_max // 2 + 1


def with_margin(highest_seen: int) -> int:
    """An even l_max that also holds the orders too faint to be seen one by one."""
    return max(_LOWEST, 2 * round(0.6 * highest_seen + 1))


def showable_order(r_max: float, pitch: float) -> int:
    """The highest even order that has four pixels to a period on most of the disc."""
    return max(_LOWEST, 2 * int(r_max / pitch / 2))


def _check(basis: Basis, pitch: float) -> None:
    if basis.sigma < 0.45 * basis.spacing:
        raise InputError(
            f"Gaussians of sigma {basis.sigma:g} that lie {basis.spacing:.3g} pixels apart leave "
            "gaps between them. Raise sigma or k_max."
        )
    if basis.sigma > basis.r_max / 2:
        raise InputError(
            f"sigma is {basis.sigma:g}, too wide for an r_max of {basis.r_max:g}. Lower it."
        )
    count = math.prod(basis.shape)
    require_memory(8 * 12 * count**2, f"A fit of {count:,} coefficients", "Lower k_max or l_max.")
    if basis.spacing < 0.2 * pitch:
        raise InputError(
            f"Gaussians {basis.spacing:.3g} pixels apart are finer than the image can tell. Lower "
            "k_max, or raise sigma."
        )
