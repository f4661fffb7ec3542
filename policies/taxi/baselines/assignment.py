"""`cp-alp`: the paper's network learns the prices alone, and a myopic assignment LP dispatches.

The LP sends each idle taxi to a request: directly, or by a relocation to the request's zone that
counts as covering it and earns nothing now. With more idle taxis than requests every request must
be covered, and with fewer every taxi must cover one. Both cases are one min-cost flow problem:
move min(taxis, requests) units from the zones' taxis to the zones' requests. An arc between two
zones costs the drive. The arc within a zone earns its best trips first, and then nothing (a taxi
that stays covers a trip that would lose money).
"""

from typing import cast

import numpy as np

from envs.caching.kernels import kernel
from envs.core.model import Action, State
from envs.fairness.disaggregation import rank_used
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.agents.box import box_for
from policies.agents.paper import GaussianAgent
from policies.agents.settings import PaperSettings
from policies.taxi.baselines.static import with_static_price

#: A path must be this much cheaper to count, or rounding errors could form a negative cycle.
TOLERANCE = 1e-9
UNLIMITED = 2**62
NEXT, LAST = 0, 1


def assignment_agent(scenario: Scenario, settings: PaperSettings) -> GaussianAgent:
    scenario = with_static_price(scenario, assign)
    model = cast(TaxiModel, scenario.model)

    def decode(factors: np.ndarray, state: State, rng: np.random.Generator) -> Action:
        return Action(model.major_action(factors.clip(0, 1)), assign(model, state))

    return GaussianAgent(model, settings, box_for(scenario, settings), decode)


def assign(model: TaxiModel, state: State) -> np.ndarray:
    """An optimal integer solution of the LP, as count actions [B, R, J + M].

    Types take turns, each with the requests that are left. The most restricted goes first.
    """
    zones, requests = model.n_zones, state.major["requests"].copy()
    allowed, fares = model.may_serve.reshape(-1, zones), model.fares(state.major["prices"])
    idle, actions = model.deciding(state).reshape(len(state), -1, zones), {}
    for kind in np.argsort(allowed.sum(axis=1), kind="stable"):
        driving = model.costs_per_step[kind] * model.distances
        profits = fares - np.tile(driving, model.n_jobs // zones)
        offered = requests * allowed[kind, :, None]
        actions[kind] = _assign(idle[:, kind].copy(), offered, profits, driving)
        requests -= actions[kind][:, :, : model.n_jobs]
    return np.concatenate([actions[kind] for kind in range(model.n_types)], axis=1)


@kernel
def _assign(
    counts: np.ndarray, requests: np.ndarray, profits: np.ndarray, driving: np.ndarray
) -> np.ndarray:
    episodes, zones, jobs = requests.shape
    actions = np.zeros((episodes, zones, jobs + zones), dtype=np.int64)
    ranked = np.empty(jobs, dtype=np.int64)
    # Each zone's trips from best to worst: the profit of one, and how many are at least as good.
    destinations = np.empty((zones, jobs), dtype=np.int64)
    gains = np.empty((zones, jobs + 1))
    ends = np.empty((zones, jobs + 1), dtype=np.int64)
    for episode in range(episodes):
        for origin in range(zones):
            waiting, profit = requests[episode, origin], profits[episode, origin]
            tier = so_far = 0
            for destination in ranked[: rank_used(waiting, profit, ranked)]:
                if profit[destination] >= 0:
                    so_far += waiting[destination]
                    destinations[origin, tier] = destination
                    gains[origin, tier], ends[origin, tier] = profit[destination], so_far
                    tier += 1
            gains[origin, tier], ends[origin, tier] = 0.0, UNLIMITED
        idle = counts[episode, :zones]
        flow = _transport(idle.copy(), requests[episode].sum(axis=1), driving, gains, ends)
        for origin in range(zones):
            action = actions[episode, origin]
            tier = served = 0
            while ends[origin, tier] < UNLIMITED:
                now = min(ends[origin, tier], flow[origin, origin])
                action[destinations[origin, tier]] = now - served
                tier, served = tier + 1, now
            for zone in range(zones):
                action[jobs + zone] = flow[origin, zone]
            action[jobs + origin] += idle[origin] - served - flow[origin].sum()
    return actions


@kernel
def _transport(
    spare: np.ndarray,
    uncovered: np.ndarray,
    driving: np.ndarray,
    gains: np.ndarray,
    ends: np.ndarray,
) -> np.ndarray:
    """The flow [M, M] from taxis to requests, by successive shortest paths.

    It starts from each zone covering its own requests, which is the best flow of that size.
    """
    zones = len(spare)
    flow = np.zeros((zones, zones), dtype=np.int64)
    # The cost of one more unit on each arc, and what one unit less would save.
    forward, backward = driving.copy(), driving.copy()
    # How many more, and how many fewer, units the arc within a zone takes at those rates.
    room = np.empty((2, zones), dtype=np.int64)
    for zone in range(zones):
        flow[zone, zone] = own = min(spare[zone], uncovered[zone])
        spare[zone] -= own
        uncovered[zone] -= own
        _price_own_arc(zone, own, gains, ends, forward, backward, room)
    distances = np.empty((2, zones))
    came_from = np.empty((2, zones), dtype=np.int64)
    to_scan = np.empty((2, zones), dtype=np.bool_)
    left = min(spare.sum(), uncovered.sum())
    while left > 0:
        _shortest_paths(spare, flow, forward, backward, distances, came_from, to_scan)
        end = -1
        for zone in range(zones):
            if uncovered[zone] > 0 and (end < 0 or distances[1, zone] < distances[1, end]):
                end = zone
        amount, target = uncovered[end], end
        while target >= 0:
            source = came_from[1, target]
            if source == target:
                amount = min(amount, room[NEXT, source])
            target = came_from[0, source]
            if target < 0:
                amount = min(amount, spare[source])
            else:
                back = room[LAST, source] if target == source else flow[source, target]
                amount = min(amount, back)
        uncovered[end] -= amount
        left -= amount
        target = end
        while target >= 0:
            source = came_from[1, target]
            flow[source, target] += amount
            target = came_from[0, source]
            if target < 0:
                spare[source] -= amount
            else:
                flow[source, target] -= amount
            _price_own_arc(source, flow[source, source], gains, ends, forward, backward, room)
    return flow


@kernel(inline="always")
def _price_own_arc(
    zone: int,
    units: int,
    gains: np.ndarray,
    ends: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    room: np.ndarray,
) -> None:
    """Set the marginal costs of the arc within `zone`, and their `room`, at a flow of `units`."""
    tier = 0
    while ends[zone, tier] < units:
        tier += 1
    backward[zone, zone] = -gains[zone, tier]
    room[LAST, zone] = units - (ends[zone, tier - 1] if tier else 0)
    if ends[zone, tier] == units:
        tier += 1
    forward[zone, zone] = -gains[zone, tier]
    room[NEXT, zone] = ends[zone, tier] - units


@kernel
def _shortest_paths(
    spare: np.ndarray,
    flow: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    distances: np.ndarray,
    came_from: np.ndarray,
    to_scan: np.ndarray,
) -> None:
    """Bellman-Ford from the zones with spare taxis. Row 0 is for taxis and row 1 for requests."""
    zones = len(spare)
    for zone in range(zones):
        to_scan[0, zone], to_scan[1, zone] = spare[zone] > 0, False
        distances[0, zone], distances[1, zone] = 0.0 if spare[zone] > 0 else np.inf, np.inf
        came_from[0, zone] = -1
    improved = True
    while improved:
        improved = False
        for source in range(zones):
            if to_scan[0, source]:
                to_scan[0, source] = False
                for target in range(zones):
                    distance = distances[0, source] + forward[source, target]
                    if distance < distances[1, target] - TOLERANCE:
                        distances[1, target], came_from[1, target] = distance, source
                        to_scan[1, target] = True
        for target in range(zones):
            if to_scan[1, target]:
                to_scan[1, target] = False
                for source in range(zones):
                    if flow[source, target] > 0:
                        distance = distances[1, target] - backward[source, target]
                        if distance < distances[0, source] - TOLERANCE:
                            distances[0, source], came_from[0, source] = distance, target
                            to_scan[0, source] = improved = True
