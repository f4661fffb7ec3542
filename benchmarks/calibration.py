"""Time `calibrate` against PyArrow reading the same columns: python -m benchmarks.calibration

Five months of generated trips, in the schema of the TLC's yellow files and with their flaws. Each
case runs in a new process. The ratio is of CPU time over all threads, without Python's imports.
"""

import argparse
import contextlib
import io
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

MONTHS = np.arange("2025-07", "2025-12", dtype="datetime64[M]")
COLUMNS = [
    *("tpep_pickup_datetime", "tpep_dropoff_datetime"),
    *("PULocationID", "DOLocationID", "fare_amount"),
]
REVERSED_SHARE = 0.07
STRAY_SHARE = 1e-5
ROUNDS = 5
CASES = {
    "nyc-15, Tuesdays": ["--zones", "nyc-15"],
    "nyc-15, all days": ["--zones", "nyc-15", "--weekday", "all"],
    "Manhattan, Tuesdays": ["--borough", "Manhattan"],
    "Manhattan, all days": ["--borough", "Manhattan", "--weekday", "all"],
    "and observed times": ["--borough", "Manhattan", "--weekday", "all", "--durations", "observed"],
}


def write_months(folder: Path, rows: int) -> list[Path]:
    """Pairs follow nyc-manhattan's demand, and a tenth of the trips end anywhere in the city."""
    from envs.scenarios.scenario import load_scenario

    city, rng, files = load_scenario("nyc-manhattan").data["city"], np.random.default_rng(0), []
    zones, weights = np.array(city["zones"], np.int32), np.sum(city["mean_trips"], axis=0).ravel()
    size = rows // len(MONTHS)
    for month in MONTHS:
        start, end = np.array([month, month + 1], "datetime64[s]").astype(np.int64)
        # The TLC's rows are in order of time only to about the hour.
        pickups = np.sort(rng.integers(start, end - 3600, size)) + rng.integers(0, 3600, size)
        pickups[rng.random(size) < STRAY_SHARE] -= 16 * 365 * 86_400
        dropoffs = pickups + rng.gamma(2, 450, size).astype(np.int64)
        pairs = rng.choice(len(weights), size, p=weights / weights.sum())
        origins, destinations = zones[pairs // len(zones)], zones[pairs % len(zones)]
        destinations[::10] = rng.integers(1, 266, len(destinations[::10]))
        fares = (3 + 0.7 * ((dropoffs - pickups) // 45)).round(2)
        times = [(seconds * 10**6).astype("datetime64[us]") for seconds in (pickups, dropoffs)]
        columns = [*times, origins, destinations, fares]
        twins = 2 * np.flatnonzero(rng.random(size // 2) < 2 * REVERSED_SHARE)
        for column in columns:
            column[twins + 1] = column[twins]
        fares[twins] *= -1
        files.append(folder / f"yellow_tripdata_{month}.parquet")
        pq.write_table(pa.table(columns, names=COLUMNS), files[-1], compression="zstd")
    return files


def measure(work: Callable[[], object]) -> dict[str, float]:
    imports, wall = time.process_time(), time.perf_counter()
    work()
    cpu, wall = time.process_time() - imports, time.perf_counter() - wall
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return {"cpu": cpu, "wall": wall, "imports": imports, "peak": megabytes}


def read_columns(files: list[Path]) -> dict[str, float]:
    import pyarrow.dataset  # noqa: F401

    return measure(lambda: sum(len(pq.read_table(file, columns=COLUMNS)) for file in files))


def calibrate(files: list[Path], flags: list[str]) -> dict[str, float]:
    import pandas  # noqa: F401  PyArrow imports it on first use.

    from rl_platform.cli.main import app

    target = files[0].with_name("scenario.json")
    arguments = ["calibrate", *map(str, files), *flags, f"--out={target}", "--overwrite", "--json"]
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        cost = measure(lambda: app(arguments, standalone_mode=False))
    return cost | {"used": json.loads(out.getvalue())["trips_used"]}


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def median_run(costs: list[dict[str, float]]) -> dict[str, float]:
    return sorted(costs, key=lambda cost: cost["cpu"])[len(costs) // 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    with tempfile.TemporaryDirectory() as folder:
        files = in_new_process(write_months, Path(folder), parser.parse_args().rows)
        jobs: dict[str, tuple[Any, ...]] = {"PyArrow": (read_columns, files)}
        jobs |= {name: (calibrate, files, flags) for name, flags in CASES.items()}
        # The cases take turns, so that a busy host slows them all alike.
        rounds = [{name: in_new_process(*job) for name, job in jobs.items()} for _ in range(ROUNDS)]
    costs = {name: median_run([turn[name] for turn in rounds]) for name in jobs}
    print(f"{'':20} trips used  CPU s  x PyArrow  wall s  imports s  peak MB")
    for name, cost in costs.items():
        print(
            f"{name:20} {cost.get('used', 0):10,} {cost['cpu']:6.2f} "
            f"{cost['cpu'] / costs['PyArrow']['cpu']:10.2f} {cost['wall']:7.2f} "
            f"{cost['imports']:10.2f} {cost['peak']:8.0f}"
        )


if __name__ == "__main__":
    main()
