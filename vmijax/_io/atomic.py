"""Writes that leave either the earlier file or the whole new one, and never touch an input."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from vmijax._errors import InputError
from vmijax._sources import FilePath, absolute

# Seconds. Windows does not replace a file while a reader or a virus scanner has it open.
_PAUSES = (0.02, 0.1, 0.4, 1.5)
_NO_FLUSH = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)  # what some network drives answer


def check_output(path: FilePath, inputs: Iterable[FilePath] = ()) -> Path:
    """Refuse, before any work is done, an output that cannot or must not be written.

    Returns the file that the name stands for: a link is written through, not over.
    """
    target = Path(os.path.realpath(absolute(path)))
    with _writing(path):
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{path} is a folder. Name a file to write in it.")
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a pipe or a device. Name an ordinary file.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {target.parent} does not exist. Create it first.")
    for source in inputs:
        with contextlib.suppress(OSError):
            if target.samefile(absolute(source)):
                raise InputError(f"{path} would overwrite the input {source}. Choose another name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another name, or make it writable.")
    # Only a trial tells: on Windows, os.access calls every folder writable.
    with _writing(path), _temporary_beside(target):
        return target


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[io.BytesIO]:
    """Yield a buffer whose contents become `path` on success.

    Libraries write to memory, since HDF5 crashes on a full disk and refuses a drive without locks.
    """
    target, buffer = check_output(path), io.BytesIO()
    yield buffer
    with _writing(path), _temporary_beside(target) as temporary:
        with temporary.open("wb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            _flush(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        _replace(temporary, target)
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:  # Windows opens no folder
        stack.callback(os.close, folder := os.open(target.parent, os.O_RDONLY))
        _flush(folder)


@contextlib.contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). Check the name, the free "
            "space and the permissions, and that no other program has the file open."
        ) from error


@contextlib.contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.tmp")
    temporary.touch(exist_ok=False)  # unlike mkstemp, with the user's usual permissions
    try:
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_FLUSH:
            raise


def _replace(temporary: Path, target: Path) -> Path:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return temporary.replace(target)
        time.sleep(pause)
    return temporary.replace(target)
