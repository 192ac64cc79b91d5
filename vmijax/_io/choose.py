"""Which of the named arrays in a file is the image, the stack or the hit list."""

import math
from collections.abc import Sequence

from vmijax._errors import InputError
from vmijax._io.stored import Stored
from vmijax._io.tables import Column, Table, find, find_xy, vector_table

_TINY = 64  # values: a matrix with fewer is a setting, such as a region of interest


class MissingLink(InputError):
    """A name in a file that stands for data in another, which is absent."""


def _hit_groups(
    arrays: dict[str, Stored], name: str, columns: Sequence[Column] | None
) -> dict[str, Table | InputError]:
    """The groups that hold vectors x and y, as tables of all their vectors of that length."""
    groups: dict[str, dict[str, Stored]] = {}
    for key, stored in arrays.items():
        if stored.shape and len(stored.long_axes) <= 1 and not stored.dtype.names:
            group, _, leaf = key.rpartition("/")
            groups.setdefault(group, {})[leaf] = stored
    tables: dict[str, Table | InputError] = {}
    for group, vectors in groups.items():
        names = list(vectors)
        asked = [find(names, c) for c in columns or () if isinstance(c, str)]
        xy = [i for i in asked if i is not None]
        xy = xy if len(xy) == 2 else list(find_xy(names) or ())
        lengths = [math.prod(vectors[names[i]].shape) for i in xy]
        if not xy or any(sorted(a.shape[-2:]) == sorted(lengths) for a in arrays.values()):
            continue  # x and y as long as an image's sides are its axes
        label = f"{name}:{group}" if group else name
        if lengths[0] == lengths[1]:
            alike = {k: v for k, v in vectors.items() if math.prod(v.shape) == lengths[0]}
            tables[group or "/"] = vector_table(alike, label)
        else:
            tables[group or "/"] = InputError(
                f"{label}: x has {lengths[0]} values and y {lengths[1]}. Save one of each a hit."
            )
    return tables


def _describe(key: str, item: Stored | Table | InputError) -> str:
    if isinstance(item, InputError):
        return f"{key} (a link to what is missing)" if isinstance(item, MissingLink) else key
    return f"{key} (hits)" if isinstance(item, Table) else f"{key} {item.shape}"


def choose(
    found: dict[str, Stored | InputError],
    name: str,
    dataset: str | None,
    hits: bool | None,
    columns: Sequence[Column] | None,
) -> Stored | Table:
    """The item named by `dataset`, or else the only one that could be meant."""
    arrays = {key: item for key, item in found.items() if isinstance(item, Stored)}
    everything: dict[str, Stored | Table | InputError] = {
        **_hit_groups(arrays, name, columns),
        **found,
    }

    def suits(item: Stored | Table | InputError) -> bool:
        if not isinstance(item, Stored):
            return isinstance(item, Table) and hits is not False
        if item.dtype.names and item.dtype.names != ("real", "imag"):
            named = columns is not None or find_xy(item.dtype.names) is not None
            return hits is not False and len(item.long_axes) == 1 and named
        shaped = len(item.shape) == 2 if hits else True
        return shaped and len(item.long_axes) > 1 and item.dtype.kind in "biufcV"

    def without_settings(keys: list[str]) -> list[str]:
        plain = {key for key in keys if key in arrays and not arrays[key].dtype.names}
        return [k for k in keys if k not in plain or math.prod(arrays[k].shape) >= _TINY] or keys

    if dataset is None:
        keys = [key for key, item in everything.items() if suits(item)]
        tables = [key for key in keys if key not in arrays or arrays[key].dtype.names]
        keys = tables if hits and tables else keys
        keys = without_settings(keys)
        # What is missing may be the image, and what is left only its mask.
        missing = [key for key, item in found.items() if isinstance(item, MissingLink)]
        keys += missing if keys else missing[:1]
        keys = keys or [key for key, item in everything.items() if isinstance(item, InputError)][:1]
        problem = "several datasets" if keys else "no hit list" if hits else "no image or hit list"
    else:
        keys = [key for key in everything if key == dataset]
        keys = keys or [key for key in everything if key.lower() == dataset.lower()]
        keys = keys or [k for k in found if dataset.startswith(f"{k}/") and k not in arrays]
        # A group stands for the one candidate in it.
        keys = keys or [
            k
            for k, v in everything.items()
            if k.startswith(f"{dataset}/") and (suits(v) or isinstance(v, MissingLink))
        ]
        keys = without_settings(keys)
        problem = "several datasets" if keys else f"no image or hit list named {dataset!r}"
    if len(keys) != 1:
        listed = [_describe(key, everything[key]) for key in keys or everything]
        more = f" and {len(listed) - 20} more" if len(listed) > 20 else ""
        raise InputError(
            f"{name} holds {problem}. Choose with dataset= (--dataset), or name the vectors of a "
            f"hit list with columns= (--columns X Y), among: {', '.join(listed[:20])}{more}."
            if listed
            else f"{name} holds no arrays of numbers. Save the image in it again."
        )
    if isinstance(item := everything[keys[0]], InputError):
        raise item
    return item
