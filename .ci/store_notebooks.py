"""Run the notebooks and store their outputs in them. Name files to run only those.

Figures are reduced to a palette, which keeps them small. A warning loses the name of the kernel's
temporary file, and no cell keeps its timing, so that only results change.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
WARNING = re.compile(r"^\S+:\d+: (\w+Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def in_palette(encoded: str) -> str:
    picture, stored = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(
        stored, "PNG", optimize=True
    )
    return base64.b64encode(stored.getvalue()).decode()


def store(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if "text" in output:
            output.text = WARNING.sub(r"\1", output.text)
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = in_palette(output.data["image/png"])
    nbformat.write(notebook, path)
    print(f"stored {path.name}, {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # any but the kernel's own shows no figures
    for each in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        store(each)
