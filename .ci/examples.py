"""Run the notebooks, the scripts' quick modes, and the examples in the README and docs.

Each runs in an empty folder that holds only the output of `vmijax demo`. A page's `python` blocks
run in order as one program, and its `sh` blocks as another. A block that needs the reader's own
files or machines is preceded by the line `<!-- not run -->`. Name files to run only those.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
INTERPRETERS = {"python": [sys.executable, "-c"], "sh": ["bash", "-euc"]}


def everything() -> list[Path]:
    patterns = ("notebooks/*.ipynb", "scripts/[!_]*.py", "docs/*.md", "README.md")
    return [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]


def commands(path: Path) -> list[list[str]]:
    if path.suffix == ".ipynb":
        return [[sys.executable, "-m", "jupyter", "execute", path.name]]
    if path.suffix == ".py":
        return [[sys.executable, str(path), flag] for flag in ("--help", "--quick")]
    blocks = BLOCK.findall(path.read_text(encoding="utf-8"))
    programs = {
        name: "\n".join(code for skip, language, code in blocks if language == name and not skip)
        for name in INTERPRETERS
    }
    return [[*INTERPRETERS[name], program] for name, program in programs.items() if program]


def passes(path: Path, demo: Path) -> bool:
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(demo, folder, dirs_exist_ok=True)
        if path.suffix == ".ipynb":
            shutil.copy(path, folder)  # a notebook runs where it lies
        for command in commands(path):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                print(f"FAILED {path.name}\n{done.stdout}{done.stderr}", flush=True)
                return False
    print(f"passed {path.name} in {time.monotonic() - start:.0f} s", flush=True)
    return True


def main() -> int:
    paths = [Path(name).resolve() for name in sys.argv[1:]] or everything()
    with tempfile.TemporaryDirectory() as demo, ThreadPoolExecutor(os.cpu_count()) as pool:
        subprocess.run([sys.executable, "-m", "vmijax", "demo"], cwd=demo, check=True)
        return 0 if all(list(pool.map(lambda path: passes(path, Path(demo)), paths))) else 1


if __name__ == "__main__":
    sys.exit(main())
