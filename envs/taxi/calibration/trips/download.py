"""Fetching the TLC's monthly trip files into a cache."""

import http.client
import logging
import os
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable
from datetime import date
from pathlib import Path
from time import sleep
from urllib.parse import quote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq

from envs.errors import InputError, unknown_name
from envs.files.atomic import replacing

TLC_URL = "https://d37ci6vzurychx.cloudfront.net/trip-data"
URL_VARIABLE = "RL_PLATFORM_TLC_URL"
TLC_SOURCE = "The NYC Taxi and Limousine Commission's (TLC) Trip Record Data"
#: The first month of each service's files.
SERVICES = {
    "yellow": date(2009, 1, 1),
    "green": date(2013, 8, 1),
    "fhv": date(2015, 1, 1),
    "fhvhv": date(2019, 2, 1),
}
RETRY_SECONDS = (2, 8, 30, 60)
LONGEST_WAIT_SECONDS = 300
TIMEOUT_SECONDS = 60
MAX_FILE_BYTES = 4 * 2**30
# The TLC's server answers bulk requests with 403.
TRANSIENT_STATUSES = (403, 408, 425, 429)

log = logging.getLogger("rl_platform")


def monthly_names(first: date, last: date, services: str) -> list[str]:
    """The files of `services`, such as `yellow,green`, for the months from `first` to `last`."""
    names = []
    for service in dict.fromkeys(word.strip().lower() for word in services.split(",")):
        if service not in SERVICES:
            raise InputError(f"--service: {unknown_name('service', service, SERVICES)}")
        if first < SERVICES[service] or last.replace(day=1) > date.today():
            raise InputError(
                f"--download: give a first and a last month, from {SERVICES[service]:%Y-%m} for "
                f"{service} trips and not in the future"
            )
        for month in range(first.year * 12 + first.month - 1, last.year * 12 + last.month):
            names.append(f"{service}_tripdata_{month // 12}-{month % 12 + 1:02}.parquet")
    return names


def fetch(name: str, progress: Callable[[int, int | None], None]) -> Path:
    """The cached file, downloaded first unless it is there and whole.

    `progress` is told the bytes so far and the size, if the server gives it.
    """
    base = os.environ.get(URL_VARIABLE, "").rstrip("/") or TLC_URL
    if not base.startswith(("http://", "https://")):
        raise InputError(f"{URL_VARIABLE}: expected an http or https address, found '{base}'")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rl-platform"
    # A mirror's files never pass for the TLC's.
    folder = "tlc" if base == TLC_URL else "tlc-" + quote("".join(urlsplit(base)[1:3]), safe="")
    path, url = cache / folder / name, f"{base}/{name}"
    if _is_whole(path):
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    for wait in (*RETRY_SECONDS, None):
        try:
            _download(url, path, progress)
            return path
        except _TransientError as failure:
            cause = str(failure)
            if wait is not None:
                pause = min(max(wait, failure.retry_after), LONGEST_WAIT_SECONDS)
                log.info(f"{name}: {cause}; trying again in {pause} s")
                sleep(pause)
    raise ConnectionError(
        f"{url}: {cause}, after {len(RETRY_SECONDS) + 1} tries. Finished files stay in "
        f"{path.parent}; run the command again to go on"
    )


class _TransientError(Exception):
    def __init__(self, cause: object, retry_after: int = 0) -> None:
        super().__init__(str(cause))
        self.retry_after = retry_after


def _download(url: str, path: Path, progress: Callable[[int, int | None], None]) -> None:
    request = urllib.request.Request(url, headers={"User-Agent": "rl-platform"})
    try:
        with (
            urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response,
            replacing(path) as scratch,
        ):
            size = response.length
            with scratch.open("wb") as file:
                while block := response.read(2**20):
                    if max(size or 0, file.tell()) > MAX_FILE_BYTES:
                        raise InputError(f"{url}: over the limit of {MAX_FILE_BYTES >> 30} GB")
                    file.write(block)
                    progress(file.tell(), size)
            if size not in (None, scratch.stat().st_size) or not _is_whole(scratch):
                raise _TransientError("the answer is cut off, or not a Parquet file")
    except urllib.error.HTTPError as error:
        error.close()
        if error.code < 500 and error.code not in TRANSIENT_STATUSES:
            raise InputError(f"{url}: HTTP {error.code}; is that month published?") from None
        hint = " (too many requests, or a month that is not published)" * (error.code == 403)
        wait = error.headers.get("Retry-After", "")
        raise _TransientError(
            f"HTTP {error.code}{hint}", int(wait) if wait.isdecimal() else 0
        ) from None
    except (
        urllib.error.URLError,
        http.client.HTTPException,
        ConnectionError,
        TimeoutError,
        ssl.SSLError,
    ) as error:
        raise _TransientError(getattr(error, "reason", error)) from None


def _is_whole(path: Path) -> bool:
    """A Parquet file ends with its index, so a part of one has none."""
    try:
        pq.read_metadata(path)
    except (OSError, pa.ArrowException):
        return False
    return True
