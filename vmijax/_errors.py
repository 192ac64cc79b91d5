"""The one error and the one warning that users are expected to catch."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result that should not be quoted before its cause is understood."""


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which input a refusal is about, if it has a name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}" if subject else str(error)) from None
