"""Outputs appear whole or not at all, and never replace an input."""

import errno
import os
from pathlib import Path

import pytest

from vmijax._errors import InputError
from vmijax._io.atomic import atomic_write, check_output


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "run.h5").write_text("earlier")
    return tmp_path / "run.h5"


def test_the_file_is_replaced_only_at_the_end(earlier, monkeypatch):
    moved, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda a, b: moved.append(Path(a).parent) or replace(a, b))
    earlier.chmod(0o640)
    with atomic_write(earlier) as buffer:
        buffer.write(b"new")
        assert earlier.read_text() == "earlier"
    assert earlier.read_text() == "new" and earlier.stat().st_mode & 0o777 == 0o640
    assert list(earlier.parent.iterdir()) == [earlier] and moved == [earlier.parent]


def test_a_new_file_has_the_usual_permissions(earlier):
    with atomic_write(earlier.with_name("new.csv")) as buffer:
        buffer.write(b"new")
    assert earlier.with_name("new.csv").stat().st_mode == earlier.stat().st_mode


@pytest.mark.parametrize(
    ("fault", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_a_failure_leaves_the_earlier_file(earlier, fault, seen, monkeypatch):
    def fail(descriptor):
        raise fault

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen), atomic_write(earlier) as buffer:
        buffer.write(b"half")
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_an_input_is_protected_under_any_name(earlier, tmp_path):
    (tmp_path / "soft").symlink_to(earlier)
    (tmp_path / "hard").hardlink_to(earlier)
    for name in ("run.h5", "soft", "hard"):
        with pytest.raises(InputError, match="overwrite the input"):
            check_output(tmp_path / name, [tmp_path / "absent", earlier])


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("no/a", "does not exist")])
def test_impossible_outputs(tmp_path, name, message):
    with pytest.raises(InputError, match=message), atomic_write(tmp_path / name):
        pytest.fail("the write began")
