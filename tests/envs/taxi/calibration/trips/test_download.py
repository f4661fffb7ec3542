"""Downloads, from a server on this machine's loopback interface only."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from envs.taxi.calibration.trips import download
from tests.support.trip_files import MIDTOWN, in_window, make_trips

JULY, AUGUST = make_trips(days=31), make_trips(start="2025-08-01", days=31, seed=1)
FILES = {
    "/yellow_tripdata_2025-07.parquet": JULY.to_parquet(),
    "/yellow_tripdata_2025-08.parquet": AUGUST.to_parquet(),
    "/green_tripdata_2025-07.parquet": make_trips(days=31, seed=2).to_parquet(),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "hang up":
            return
        if isinstance(fault, int) or self.path not in FILES:
            self.send_response(fault or 404)
            self.send_header("Retry-After", "7" if fault == 429 else "")
            self.end_headers()
            return
        body = b"<html>Busy</html>" if fault == "page" else FILES[self.path]
        self.send_response(200)
        if fault != "half, no length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if str(fault).startswith("half") else body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.faults, server.waits = [], [], []
        server.cached = lambda: sorted((tmp_path / "cache").glob("*/*/*"))
        monkeypatch.setenv(download.URL_VARIABLE, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setattr(download, "sleep", server.waits.append)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_months_are_fetched_once(calibrate, server):
    first = calibrate("--download", "2025-07:2025-08").json
    assert first["trips_used"] == len(in_window(pd.concat([JULY, AUGUST]), MIDTOWN))
    assert first["days"] == 9
    assert "TLC" in calibrate.scenario.provenance["source"]
    assert calibrate("--download", "2025-07:2025-08").json == first
    assert server.requests == list(FILES)[:2]
    assert calibrate("--download", "2025-07", "--service", "yellow,green").json["rows"] == 6000
    assert server.requests == list(FILES)


@pytest.mark.parametrize("fault", [403, 503, "half", "half, no length", "page", "hang up"])
def test_passing_faults_are_retried(calibrate, server, fault):
    server.faults += [fault] * 3
    assert calibrate("--download", "2025-07").json["rows"] == len(JULY)
    assert server.waits == [2, 8, 30]


def test_the_servers_own_wait_is_kept(calibrate, server):
    server.faults.append(429)
    calibrate("--download", "2025-07")
    assert server.waits == [7]


def test_giving_up_leaves_only_whole_files_and_can_be_resumed(calibrate, server):
    server.faults += [None, *["half"] * 5]
    result = calibrate("--download", "2025-07:2025-08")
    assert (result.code, calibrate.out.exists()) == (1, False)
    assert "after 5 tries" in result.err
    assert [file.name for file in server.cached()] == ["yellow_tripdata_2025-07.parquet"]
    assert calibrate("--download", "2025-07:2025-08").json["days"] == 9
    assert server.requests.count("/yellow_tripdata_2025-07.parquet") == 1


def test_a_damaged_cached_file_is_fetched_again(calibrate, server):
    calibrate("--download", "2025-07")
    server.cached()[0].write_bytes(b"PAR1")
    assert calibrate("--download", "2025-07").json["rows"] == len(JULY)


def test_a_missing_month_is_not_retried(calibrate, server):
    assert "2025-06.parquet: HTTP 404" in calibrate.refusal("--download", "2025-06")
    assert (len(server.requests), server.cached()) == (1, [])


@pytest.mark.parametrize(
    "flags",
    ["2025-13", "2025-07:", "2999-01", "2008-01", "2025-07 --service blue", "2025-07 --zones 999"],
)
def test_bad_choices_are_refused_before_any_request(calibrate, server, flags):
    calibrate.refusal("--download", *flags.split())
    assert server.requests == []
