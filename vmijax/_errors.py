"""The one error and the one warning that users are expected to catch."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result that should not be quoted before its cause is understood."""
