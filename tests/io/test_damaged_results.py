"""HDF5 can loop for ever on a damaged file, so these load in a process that can be stopped."""

import subprocess
import sys
from pathlib import Path

RESULT = Path(__file__).parents[1] / "data" / "version-1.h5"
LOAD = """
import sys, vmijax
for path in sys.argv[1:]:
    try:
        vmijax.load(path)
    except vmijax.InputError as error:
        print(error)
"""


def test_damaged_text_does_not_hang_load(tmp_path):
    whole = RESULT.read_bytes()
    heap = whole.index(b"GCOL")
    damage = [{16: bytes(64)}, {24: (2048).to_bytes(8, "little")}, {5: b"\1", 16: bytes(16)}]
    for number, changes in enumerate(damage):
        content = bytearray(whole)
        for place, new in changes.items():
            content[heap + place : heap + place + len(new)] = new
        (tmp_path / f"{number}.h5").write_bytes(content)
    command = [sys.executable, "-c", LOAD, *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.count("is damaged") == len(damage)
