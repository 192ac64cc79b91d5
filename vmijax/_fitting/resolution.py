"""The basis: what the user fixed, and the rest from a survey of the images."""

import math
from typing import NamedTuple

import numpy as np

from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._first_look.blocks import SURE
from vmijax._first_look.detail import angular_detail, highest_order, radial_detail
from vmijax._first_look.extent import find_extent, well_seen
from vmijax._limits import MAX_ORDER, require_memory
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
    reach = max(float(view.radius[view.frame.used].max()) + pitch for view in views)
    if settings.r_max is not None and settings.r_max > 2 * reach:
        raise InputError(
            f"r_max is {settings.r_max:g}, but no pixel lies beyond {reach:.0f}. Lower it."
        )
    r_max = settings.r_max or max(needs.radius, *(find_extent(view).radius for view in views))
    if r_max < 4 * pitch:
        raise InputError(f"The fit would span a radius of only {r_max:g} pixels. Raise r_max.")

    angular, flanks = np.zeros(1), MAX_ORDER
    l_max = settings.l_max
    if l_max is None:
        # A hole in the crest of a sharp ring would show in every order.
        angular = angular_detail(views[0].with_clipped, r_max, settings.odd, sines)
        flanks = _on_the_flanks(views[0], r_max, settings.odd, sines)
        angular[_CREST * flanks + 1 :] = 0.0
        l_max = with_margin(highest_order(angular))
        if needs.order > l_max:  # one order just beyond the margin is too faint to need another
            l_max = l_max + 2 if needs.order <= l_max + 2 else with_margin(needs.order)
        l_max = min(l_max, showable_order(r_max, pitch))

    step = 1 if settings.odd else 2
    if settings.k_max or settings.sigma:
        spacing = r_max / settings.k_max if settings.k_max else (settings.sigma or 0) / _WIDTH
        spacings, radial = np.array([spacing]), np.zeros(1)
    else:
        spacings = pitch * _SPACINGS
        rungs = int(np.sum(spacings <= max(r_max / _FEWEST_GAUSSIANS, pitch)))
        radial = np.sum([radial_detail(view, r_max, spacings) for view in views], axis=0)
        # The first spacing that misses something, less two rungs: one to catch it, one in hand.
        too_coarse = np.flatnonzero(np.append(radial[: rungs + 1], 1.0))[0]
        finest = max(rungs - 2 if coarse else min(too_coarse - 2, rungs - 1), 0)
        spacings, radial = spacings[finest:], radial[finest:]

    l_max, rung = _affordable(r_max / spacings, radial, l_max, angular, settings)
    if probe is not None:
        # A joint fit that is dear does without a rung that explains less than noise alone would,
        # and then without orders that only saturation shows, or that fail Akaike's criterion.
        gaussians, orders = r_max / spacings, l_max // step + 1
        of_probe = probe_order(probe, r_max, settings, needs) // (2 - settings.probe_odd) + 1

        def is_dear(rung: int, l_max: int) -> bool:
            return bool(gaussians[rung] * (l_max // step + 1 + of_probe) > _AFFORDABLE)

        if is_dear(rung, l_max) and rung + 1 < len(spacings):
            rung += radial[rung + 1] < (gaussians[rung] - gaussians[rung + 1]) * orders
        if flanks < MAX_ORDER:
            least = min(highest_order(angular) + 2, with_margin(with_margin(flanks)))
        else:
            least = highest_order(angular * (angular > 2 * gaussians[rung])) + 2
        least = max(least, needs.order, _LOWEST) if settings.l_max is None else l_max
        while is_dear(rung, l_max) and l_max - 2 >= least:
            l_max -= 2
    spacing, missed = spacings[rung], radial[rung]

    # Too few ions to show a sharp line do not show that it is broad. The error bars can say so
    # only if the basis holds it.
    if settings.is_adaptive and not (settings.k_max or settings.sigma or coarse):
        finest = max(spacing / 2, r_max * (l_max // step + 1) / _TRIFLE)
        finer = [each for each in pitch * _SPACINGS if each >= finest]
        if finer and finer[0] < spacing:
            spacing, missed = finer[0], 0.0

    cheap = r_max / pitch * (l_max // step + 1) < _AFFORDABLE / 4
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


def _affordable(
    gaussians: np.ndarray, radial: np.ndarray, l_max: int, angular: np.ndarray, settings: Settings
) -> tuple[int, int]:
    """The l_max and the rung that are left within the budget, given the `gaussians` of each rung.

    It gives up whichever explains less of the image for each coefficient that it costs.
    """
    rung = 0
    while gaussians[rung] * (l_max // (2 - settings.odd) + 1) > _AFFORDABLE:
        radial_loss = radial[rung + 1] * 3 if rung + 1 < len(gaussians) else np.inf
        lost_orders = angular[l_max - 1 : l_max + 1].sum() * (l_max / 2 + 1)
        angular_loss = lost_orders if settings.l_max is None and l_max > _LOWEST else np.inf
        if radial_loss > 0 and angular_loss == np.inf:
            break
        if angular_loss <= radial_loss:
            l_max -= 2
        else:
            rung += 1
    return l_max, rung


def _on_the_flanks(view: View, r_max: float, odd: bool, sines: bool) -> int:
    """The highest order at the radii without saturated pixels; no limit if all are without."""
    if view.frame.clipped is None:
        return MAX_ORDER
    detail = angular_detail(view, r_max, odd, sines, without=np.isfinite(view.frame.clipped))
    return max(highest_order(detail), _LOWEST)


def probe_order(view: View, r_max: float, settings: Settings, needs: Needs) -> int:
    """The l_max of the detection function that a probe image shows."""
    if settings.probe_l_max is not None:
        return settings.probe_l_max
    detail = angular_detail(view, r_max, settings.probe_odd, sines=False)
    detail[_CREST * _on_the_flanks(view, r_max, settings.probe_odd, sines=False) + 1 :] = 0.0
    highest = max(highest_order(detail), needs.probe_order)
    return min(max(highest + highest % 2 + 2, _LOWEST), 24)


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
