import json

import numpy as np
import pytest
from safetensors.numpy import save_file

from envs.errors import InputError
from tuning.runs.checkpoints import Checkpoint, latest_checkpoint, write_checkpoint


def write(folder, iteration):
    arrays = {"weights": np.full((2, 3), 0.1 * iteration).T, "step": np.array(-iteration)}
    write_checkpoint(folder, Checkpoint(iteration, arrays, [{"steps": iteration}]))
    return folder / f"{iteration:010}.safetensors"


def test_with_any_byte_zeroed_the_checkpoint_before_is_used(tmp_path, caplog):
    write(tmp_path, 1)
    newest = write(tmp_path, 2)
    whole = newest.read_bytes()
    assert latest_checkpoint(tmp_path).iteration == 2 and not caplog.text
    for place in np.flatnonzero(list(whole)):
        newest.write_bytes(whole[:place] + b"\0" + whole[place + 1 :])
        found = latest_checkpoint(tmp_path)
        assert found.iteration == 1 and (found.arrays["weights"] == 0.1).all()
    assert f"{newest}: damaged" in caplog.text


def test_a_damaged_checkpoint_does_not_push_out_a_whole_one(tmp_path):
    first, second = write(tmp_path, 1), write(tmp_path, 2)
    second.write_bytes(second.read_bytes()[:-8] + bytes(8))
    third = write(tmp_path, 3)
    assert sorted(tmp_path.iterdir()) == [first, third]
    fourth = write(tmp_path, 4)
    assert sorted(tmp_path.iterdir()) == [third, fourth]


def test_only_version_1_may_lack_a_checksum(tmp_path):
    def stored_as(version):
        body = {"format": "rl-platform/checkpoint", "version": version}
        notes = {"checkpoint": json.dumps(body | {"iteration": 5, "metrics": []})}
        save_file({"weights": np.ones(2)}, tmp_path / "0000000005.safetensors", notes)
        return latest_checkpoint(tmp_path)

    assert stored_as(1).iteration == 5
    assert stored_as(2) is None
    with pytest.raises(InputError, match="newer than this release"):
        stored_as(99)
