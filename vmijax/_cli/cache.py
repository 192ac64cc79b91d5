"""JAX's persistent compilation cache. It holds code, so its folder must be the user's alone."""

import os
import stat
import warnings
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """A cache that is missing, read-only or damaged costs only time."""
    if (folder := private_folder()) is not None:
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def private_folder() -> Path | None:
    """The cache's folder, made if need be; None if it is turned off or cannot be trusted."""
    chosen = os.environ.get("VMIJAX_CACHE")
    if chosen == "":
        return None
    try:
        root = chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "vmijax")
        folder = Path(root, "compiled").expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    if os.name == "posix" and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        return None
    return folder
