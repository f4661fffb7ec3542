"""Midtown with everything switched on: patience, varying days, traffic and two types of taxi."""

import numpy as np

from envs.scenarios.scenario import Scenario, load_scenario


def rich_city(city=None, **changes):
    body = load_scenario("nyc-midtown").to_json()
    usual, periods = np.array(body["city"]["durations"]), len(body["city"]["mean_trips"])
    roads = {
        "distances": (usual * np.random.default_rng(0).uniform(0.6, 1.4, usual.shape)).tolist(),
        "durations_by_period": [(usual * (1 + hour % 2)).tolist() for hour in range(periods)],
    }
    outer = {"cost_per_step": 0.9, "pickup_zones": body["city"]["zones"][2:]}
    settings = {
        "fleet": 12,
        "horizon": 40,
        "discount": 1,
        "patience": 2,
        "day_variation": 0.3,
        "drift": 0.15,
        "commission_base": "net",
        "types": [{"name": "any", "share": "2/3"}, {"name": "outer", "share": "1/3", **outer}],
    }
    body = body | settings | changes | {"city": body["city"] | roads | (city or {})}
    return Scenario.from_json(body, "rich.json")
