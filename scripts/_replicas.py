"""Run the trials of a study on every core, and print its table."""

import argparse
import json
import multiprocessing
import os
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from tqdm import tqdm


def parser(description: str | None, replicas: int) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--replicas", type=int, default=replicas, help=f"for each row ({replicas})")
    made.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (one a core)")
    made.add_argument("--record", type=Path, help="keep each result here, and resume from it")
    made.add_argument("--quick", action="store_true", help="a replica or two of one row")
    return made


def seed_of(*names: object) -> int:
    return zlib.crc32(repr(names).encode())


def run_all(
    run: Callable[[tuple], dict], trials: Sequence[tuple], options: argparse.Namespace
) -> dict:
    """Each trial's result. A trial is a flat tuple of numbers and text."""
    record = options.record
    lines = record.read_text().splitlines() if record and record.exists() else []
    results = {tuple(trial): result for trial, result in map(json.loads, lines)}
    missing = [trial for trial in trials if trial not in results]
    with multiprocessing.get_context("spawn").Pool(1 if options.quick else options.jobs) as pool:
        for trial, result in zip(tqdm(missing, disable=None), pool.imap(run, missing), strict=True):
            results[trial] = result
            if record:
                with record.open("a") as file:
                    print(json.dumps([trial, result]), file=file)
        pool.close()
        pool.join()
    return {trial: results[trial] for trial in trials}


def each(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def print_table(rows: Sequence[dict[str, str]]) -> None:
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [
        headings,
        ["---"] * len(headings),
        *([row.get(h, "") for h in headings] for row in rows),
    ]
    print("\n".join(f"| {' | '.join(cells)} |" for cells in lines))
