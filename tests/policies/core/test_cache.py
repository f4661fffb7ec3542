import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from filelock import FileLock

from policies.core import cache
from policies.core.cache import cached_arrays


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "rl-platform"


def answer(value):
    return int(cached_arrays("kind", "key", lambda: {"value": np.array([value])})["value"][0])


def test_those_who_miss_together_compute_once(folder):
    computed, second = [], threading.Event()

    def compute():
        computed.append(1)
        if len(computed) > 1:
            second.set()
        second.wait(0.3)
        return {"value": np.array([7])}

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cached_arrays("kind", "key", compute), range(4)))
    assert [result["value"][0] for result in results] == [7] * 4
    assert len(computed) == 1


def test_a_stuck_or_broken_lock_and_a_damaged_file_only_cost_time(folder, monkeypatch):
    assert (answer(1), answer(2)) == (1, 1)
    [stored] = folder.glob("*.safetensors")
    lock = stored.with_suffix(".lock")
    monkeypatch.setattr(cache, "PATIENCE_SECONDS", 0.05)
    stored.write_bytes(b"damaged")
    with FileLock(lock), ThreadPoolExecutor(1) as pool:
        assert pool.submit(answer, 3).result() == 3
    stored.unlink()
    lock.unlink(missing_ok=True)
    lock.mkdir()
    assert (answer(4), answer(5)) == (4, 4)


def test_a_cache_that_cannot_be_written_is_a_miss(folder):
    folder.write_text("a file where the folder belongs")
    assert (answer(1), answer(2)) == (1, 2)


def test_a_failure_to_compute_is_raised_and_frees_the_lock(folder):
    with pytest.raises(FileNotFoundError):
        cached_arrays("kind", "key", (folder / "missing").read_bytes)
    assert answer(1) == 1
