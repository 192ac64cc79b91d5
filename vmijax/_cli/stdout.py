"""Writing to standard output, which may be full, closed or of a narrow encoding."""

import contextlib
import errno
import os
import sys

from vmijax._errors import InputError


def write_out(text: str) -> None:
    if sys.stdout is None:
        raise InputError("Standard output is closed. Send it to a file.")
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        with contextlib.suppress(OSError):  # Python flushes once more as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno in (errno.EPIPE, errno.EINVAL):  # the latter is a closed pipe on Windows
            raise BrokenPipeError from error
        raise InputError(
            f"Standard output cannot be written ({error.strerror}). Check the free space."
        ) from error
