"""What the figures share: colours, words and new axes."""

import contextlib
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

COS2 = r"$\langle\cos^2\theta\rangle$"
COS2_2D = r"$\langle\cos^2\theta_\mathrm{2D}\rangle$"
THETA, ANGULAR = r"$\theta$ (degrees)", r"$P(\theta)$"
GREY = "0.45"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""From Okabe and Ito's palette for colour-blind readers."""
_DASHES = ("-", "--", "-.", ":")


def new_figure() -> Figure:
    # Only now, so that whoever brings a figure never starts pyplot or its backend.
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    return new_figure().add_subplot() if ax is None else ax


def line_style(index: int) -> dict[str, Any]:
    """Once the colours run out, they come again with other dashes."""
    lap, place = divmod(index, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": _DASHES[lap % len(_DASHES)]}


def literal(text: str) -> str:
    """A user's text, such as a file name, in a form that matplotlib draws as it stands."""
    printable = "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)
    return printable.replace("$", r"\$")


def warning_lines(warnings: Sequence[str], most: int, width: int) -> list[str]:
    """At most so many warnings, wrapped at `width` characters. The last counts any left out."""
    if len(warnings) > most:
        warnings = [*warnings[: most - 1], f"There are {len(warnings) - most + 1} more."]
    return [literal(line) for text in warnings for line in textwrap.wrap(f"Warning: {text}", width)]


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False, handlelength=1.4, columnspacing=1, **options)


@contextlib.contextmanager
def keeping_limits(ax: Axes) -> Iterator[None]:
    """What is drawn within does not widen the axes."""
    limits = ax.dataLim.frozen()
    yield
    ax.dataLim.set(limits)


def mark_isotropy(ax: Axes) -> None:
    ax.axhline(1 / 3, color=GREY, linewidth=0.8, linestyle=":")
