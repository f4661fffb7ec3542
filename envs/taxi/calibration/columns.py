"""The columns that calibration looks for, under the names that the TLC and others give them."""

from collections.abc import Mapping, Sequence
from functools import partial

from envs.files.cells import ids
from envs.files.tables import Roles, plain_name

COLUMN_HINT = "; name it with --column {role}=NAME"
LONGITUDE, LATITUDE = ["longitude", "lon", "lng", "long"], ["latitude", "lat"]
ORIGIN_WORDS = ("pickup", "origin", "start", "from", "pickup_centroid")
DESTINATION_WORDS = ("dropoff", "destination", "end", "to", "dropoff_centroid")
OD_ROLES = ("hour", "origin", "destination", "trips")
ENDS = ("origin", "destination")
COORDINATE_ROLES = tuple(f"{end}_{axis}" for end in ENDS for axis in ("lon", "lat"))


def _coordinate(ends: Sequence[str], axes: Sequence[str]) -> list[str]:
    return [f"{end}_{axis}" for end in ends for axis in axes]


DEMAND_ROLES: Roles = {
    "pickup_time": [
        *("tpep_pickup_datetime", "lpep_pickup_datetime", "pickup_datetime"),
        *("pickup_time", "pickup_date", "trip_pickup_datetime", "trip_start_timestamp"),
        *("start_time", "started_at", "time", "timestamp", "datetime"),
    ],
    "dropoff_time": [
        *("tpep_dropoff_datetime", "lpep_dropoff_datetime", "dropoff_datetime"),
        *("dropoff_time", "trip_dropoff_datetime", "trip_end_timestamp", "end_time", "ended_at"),
    ],
    "trip_seconds": ["trip_seconds", "trip_time_in_secs"],
    "origin": ["PULocationID", "origin", "pickup_location_id", "pickup_zone"],
    "destination": ["DOLocationID", "destination", "dropoff_location_id", "dropoff_zone"],
    "origin_lon": _coordinate(ORIGIN_WORDS, LONGITUDE),
    "origin_lat": _coordinate(ORIGIN_WORDS, LATITUDE),
    "destination_lon": _coordinate(DESTINATION_WORDS, LONGITUDE),
    "destination_lat": _coordinate(DESTINATION_WORDS, LATITUDE),
    "fare": ["fare_amount", "base_passenger_fare", "fare"],
    "total": ["total_amount"],
    "hour": ["hour"],
    "trips": ["trips_per_hour", "trips"],
}
ZONE_ROLES: Roles = {
    "zone_id": ["LocationID", "zone_id", "id", "location_i", "zone", "feature_id"],
    "zone_name": ["zone", "name", "zone_name"],
    "borough": ["borough"],
    "lon": ["lon", "longitude", "lng"],
    "lat": ["lat", "latitude"],
}

zone_ids = partial(ids, noun="a zone id")


def with_names(roles: Roles, names: Mapping[str, str], keep_usual: bool = False) -> Roles:
    """`roles`, with the user's `names` in place of the usual ones or, to `keep_usual`, first.

    A column that is named for one role is not guessed to have another.
    """
    taken = {plain_name(name) for role, name in names.items() if role in roles}
    free = {
        role: [name for name in usual if plain_name(name) not in taken]
        for role, usual in roles.items()
    }
    return {
        role: [names[role], *(usual if keep_usual else ())] if role in names else usual
        for role, usual in free.items()
    }
