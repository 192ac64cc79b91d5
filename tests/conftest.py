import os
from collections.abc import Iterator
from pathlib import Path

import jax
import pytest

# For the workers of `pytest -n`, whose threads would otherwise spin against one another's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most programs run once here, so compiling is their cost. The examples in CI run optimised.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder of reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data, which are not distributed, are not in ../shared")
    return folder


@pytest.fixture
def x64() -> Iterator[None]:
    """JAX in 64 bits, as a user who traces the model must have it."""
    with jax.enable_x64(True):
        yield
