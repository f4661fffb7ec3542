import errno
import resource

import pytest

from envs.files.atomic import replacing, write_text


def test_a_write_with_no_room_names_the_file_and_keeps_the_old_one(tmp_path):
    path, limits = tmp_path / "run.json", resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        with pytest.raises(OSError) as failure:
            write_text(path, "new" * 10)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(path))
    assert [*tmp_path.iterdir()] == [path] and path.read_text() == "old"


def test_no_error_names_the_scratch_file_or_blames_the_disk_for_another_fault(tmp_path):
    with pytest.raises(FileNotFoundError, match="missing/run.json"):
        write_text(tmp_path / "missing/run.json", "")
    with pytest.raises(ConnectionResetError) as failure, replacing(tmp_path / "trips.parquet"):
        raise OSError(errno.ECONNRESET, "Connection reset by peer")
    assert failure.value.filename is None
