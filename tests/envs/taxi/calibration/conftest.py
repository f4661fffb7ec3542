import pytest

from tests.support.trip_files import Calibrator


@pytest.fixture
def calibrate(cli, tmp_path):
    return Calibrator(cli, tmp_path)
