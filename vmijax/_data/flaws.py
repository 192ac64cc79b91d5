"""What the first look left out of a frame, and why."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Flaws:
    """The parts of a frame that took no part in the fit, besides those that the user masked.

    Attributes:
        rim: (row, column, radius) of the detector's active disc. Of an edge that is not round,
            this is the nearest circle.
        saturation: The value at which the camera clips.
        saturated: How many pixels were left out as at or near that value.
        rows, columns: The indices of the camera's bad lines; for hits, among the cells.
        blemishes: How many pixels were left out as hot or dead patches.
        spot: The radius of the spot of ions at rest.
        spot_counts: What the spot holds above its surroundings, in the image's units.
    """

    rim: tuple[float, float, float] | None = None
    saturation: float | None = None
    saturated: int = 0
    rows: tuple[int, ...] = ()
    columns: tuple[int, ...] = ()
    blemishes: int = 0
    spot: float | None = None
    spot_counts: float = 0.0

    def describe(self, origin: tuple[float, float] = (0, 0), pitch: float = 1) -> Iterator[str]:
        """A phrase for each kind that was found, on a frame with this origin and pitch."""
        if self.rim:
            yield "all beyond a rim of radius {2:.0f} about ({0:.0f}, {1:.0f})".format(*self.rim)
        if self.saturated:
            yield f"{self.saturated} pixels saturated at {self.saturation:g}"
        if self.rows or self.columns:
            yield self._lines_on(origin, pitch)
        if self.blemishes:
            yield f"{self.blemishes} pixels in blemishes"
        if self.spot:
            yield f"a central spot of radius {self.spot:.2g} with {self.spot_counts:.3g} counts"

    @property
    def lines(self) -> str:
        """The bad lines in words, such as "rows 0-2, 20 and column 7"."""
        return self._lines_on((0, 0), 1)

    def _lines_on(self, origin: tuple[float, float], pitch: float) -> str:
        """For hits, a line's place is not its index."""
        kinds = zip(("row", "column"), (self.rows, self.columns), origin, strict=True)
        return " and ".join(
            f"{name}{'s' * (len(found) > 1)} {_runs(found, start, pitch)}"
            for name, found, start in kinds
            if found
        )


def _runs(indices: tuple[int, ...], start: float, pitch: float) -> str:
    firsts = [start + pitch * index for index in indices if index - 1 not in indices]
    lasts = [start + pitch * index for index in indices if index + 1 not in indices]
    return ", ".join(
        f"{a:g}-{b:g}" if b > a else f"{a:g}" for a, b in zip(firsts, lasts, strict=True)
    )
