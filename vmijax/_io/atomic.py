"""Writes that leave either the earlier file or the whole new one, and never touch an input."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from vmijax._errors import InputError
from vmijax._sources import FilePath


def check_output(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{path} is a folder. Name a file to write in it.")
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a pipe or a device. Name an ordinary file.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {target.parent} does not exist. Create it first.")
    except OSError as error:
        raise _unwritable(path, error) from error
    for source in inputs:
        with contextlib.suppress(OSError):
            if target.samefile(source):
                raise InputError(f"{path} would overwrite the input {source}. Choose another name.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: the folder {target.parent} is not writable. Choose another.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another name, or make it writable.")


def _unwritable(path: FilePath, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror or error}). "
        "Check the name, the free space and the permissions."
    )


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield an empty file, with the same folder and suffix, that becomes `path` on success."""
    check_output(path)
    target = Path(os.path.realpath(path))  # write through a link, not over it
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)  # unlike mkstemp, with the user's usual permissions
        yield temporary
        _flush(temporary, os.O_RDWR)
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # not every system can flush a folder
        _flush(target.parent, os.O_RDONLY)
