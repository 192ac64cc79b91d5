"""Stored attributes by their names in the format, which no rename in the code may change."""

from collections.abc import Mapping, Sequence
from typing import Any

import h5py

from vmijax._io.result_file import read_attributes, write_attributes


def write_keys(node: h5py.HLObject, owner: Any, keys: Sequence[str]) -> None:
    write_attributes(node, **{key: getattr(owner, key) for key in keys})


def read_keys(
    node: h5py.HLObject,
    keys: Sequence[str],
    optional: Sequence[str] = (),
    version_1: Mapping[str, Any] | None = None,
    version_2: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The `keys`, which must be there, and the `optional` ones, which are None if absent.

    `version_1` and `version_2` have what files up to that version mean by the keys that they lack.
    """
    stored = read_attributes(node)
    for version, meant in ((1, version_1), (2, version_2)):
        if node.file.attrs.get("format_version", version + 1) <= version:
            stored = {**(meant or {}), **stored}
    for key in (key for key in keys if key not in stored):
        raise ValueError(f"{node.name} lacks the attribute {key}")
    return {key: stored.get(key) for key in (*keys, *optional)}
