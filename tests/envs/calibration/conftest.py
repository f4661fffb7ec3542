import pytest

from tests.trip_files import Calibrator


@pytest.fixture
def calibrate(cli, tmp_path):
    return Calibrator(cli, tmp_path)
