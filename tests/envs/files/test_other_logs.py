"""The table readers on a log that has nothing to do with taxis."""

from datetime import UTC, datetime

import pytest

from envs.errors import InputError
from envs.files.cells import filled_rows, ids
from envs.files.tables import open_table
from envs.files.times import TimeReader

ROLES = {"patient": ["patient"], "seen": ["visit date"]}


@pytest.fixture
def log(tmp_path):
    def write(*rows):
        (tmp_path / "log.csv").write_text("\n".join(["Patient;Visit date", *rows]))
        table = open_table(tmp_path / "log.csv", ROLES)
        return table, filled_rows(table, 10)

    return write


def test_the_date_order_is_found_from_the_callers_own_column(log):
    table, rows = log("7;01/02/2025 08:00", "8;13/02/2025 09:30")
    seconds = TimeReader(table, "seen").seconds(rows["seen"], "seen")
    assert seconds[0] == datetime(2025, 2, 1, 8, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("cell", "message"),
    [("7,5", "Patient: 7.5 is not a patient's id"), ("", "a patient's id is blank or negative")],
)
def test_a_bad_id_is_refused_in_the_callers_words(log, cell, message):
    table, rows = log("7;01/02/2025 08:00", f"{cell};13/02/2025 09:30")
    with pytest.raises(InputError, match=message):
        ids(rows["patient"], table, "patient", "a patient's id", required=True)
