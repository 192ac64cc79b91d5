"""The entry point: run one command, and turn its outcome into an exit status."""

import gc
import sys
import warnings
from collections.abc import Sequence

from vmijax._cli.arguments import parse
from vmijax._cli.heap import keep_freed_memory
from vmijax._errors import FitWarning, InputError

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3
INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports these signals


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return DONE if _run(argv) else NOT_CONVERGED
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):  # JAX's word
            raise
        return _fail("Out of memory. Bin the image, or lower --k-max or --l-max.", BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    except BrokenPipeError:
        return BROKEN_PIPE


def _run(argv: Sequence[str] | None) -> bool:
    """Whether every fit converged."""
    arguments = parse(argv)
    own_process = argv is None
    if own_process:
        keep_freed_memory()
        gc.disable()  # imports make no garbage, and searching them for it takes a tenth of a second
    # Help and usage errors need none of these.
    from vmijax._cli.cache import use_compilation_cache

    if arguments.command == "demo":
        from vmijax._cli.demo import demo as command
    else:
        from vmijax._cli.analyse import analyse as command

    if own_process:
        gc.freeze()
        gc.enable()
    # The commands print a fit's warnings themselves.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        use_compilation_cache()
        return command(arguments)


def _fail(message: str, status: int) -> int:
    print(f"vmijax: error: {message}", file=sys.stderr)
    return status
