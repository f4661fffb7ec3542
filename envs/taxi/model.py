"""Taxi pricing and dispatch in count space."""

from typing import Any

import gymnasium
import numpy as np
from scipy import sparse

from envs.errors import InfeasibleActionError, InputError
from envs.model import Action, CountModel, Graph, Noise, State
from envs.rules import ActionRules
from envs.taxi import kernels
from envs.taxi.city import City
from envs.taxi.settings import TaxiSettings

SERVE, RELOCATE = 0, 1
MAX_REQUESTS = 2**53


class TaxiModel(CountModel):
    """N taxis serve requests between M zones for one day.

    Minor state d * M + i: on the way to zone i with d steps left. The first M are the idle taxis.
    Major state: `requests`, q int64 [B, M, M], and `prices` [B, M, M], the multipliers that those
    requests were quoted. Unserved requests leave after one step.
    Minor action j < M serves a request to zone j; action M + j drives there empty, or stays if the
    taxi is there already. A taxi sent off at step t is idle again at t + D + 1.
    Major action: the multipliers [B, M, M] quoted to the next step's customers.
    Rewards: a trip pays c_f + c_r p D and driving costs c_o D. The platform takes the share beta of
    the fare or of the profit, and the driver the rest.
    """

    settings: TaxiSettings
    ends_at_horizon = True
    evaluation_episodes = 200

    def __init__(self, settings: TaxiSettings, city: City) -> None:
        if settings.horizon > city.steps:
            raise InputError(f"horizon: {settings.horizon} steps, but demand covers {city.steps}")
        self.settings = settings
        self.city = city = city.stretched(settings.distance_scale)
        self.durations = city.durations
        self.n_zones = zones = len(city.zones)
        longest = int(self.durations.max())
        self.n_states = zones * (longest + 1)
        #: theta_base, [T, M, M].
        self.base_rates = city.base_rates(settings.smoothing)[: settings.horizon]
        self.base_rates *= settings.demand_scale
        #: The minor state that each pair leads to, [M, 2M].
        self.successors = np.tile(self.durations * zones + np.arange(zones), 2)
        self.rules = _rules(zones)
        self.graph = Graph(city.adjacency, ("taxis",), ("requests", "prices"))
        longest_cost = settings.cost_per_step * longest
        best_fare = settings.fixed_fare + settings.fare_per_step * longest * settings.max_price
        self.reward_scale = max(longest_cost, abs(best_fare - longest_cost), 1.0)
        #: The platform's share of driving costs.
        self.cost_share = settings.commission if settings.commission_base == "net" else 0.0

    def objective_weights(self, fleet: Any) -> tuple[Any, Any]:
        """What a unit of fares adds to the objective, and what a unit of driving costs takes."""
        per_driver = self.settings.fairness_weight / fleet
        commission = self.settings.commission
        return (
            commission + per_driver * (1 - commission),
            self.cost_share + per_driver * (1 - self.cost_share),
        )

    def drive_cost(self, fleet: Any) -> Any:
        """The cost of a step of driving, in the fares that make up for it in the objective."""
        fare_weight, cost_weight = self.objective_weights(fleet)
        return self.settings.cost_per_step * cost_weight / fare_weight

    def fares(self, prices: np.ndarray) -> np.ndarray:
        """c_f + c_r p D for the multipliers [..., M, M]."""
        return self.settings.fixed_fare + self.settings.fare_per_step * prices * self.durations

    def request_rates(self, step: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The mean requests [B, M, M] at `step` [B] when customers were quoted `prices`."""
        rates = np.exp(-self.settings.elasticity * (prices - 1))
        rates *= self.base_rates[np.minimum(step, self.settings.horizon - 1)]
        return rates

    def reset(self, fleets: np.ndarray, noise: Noise) -> State:
        episodes, zones = len(fleets), self.n_zones
        step = np.zeros(episodes, dtype=np.int64)
        major = self._draw_requests(step, np.ones((episodes, zones, zones)), noise)
        counts = np.zeros((episodes, self.n_states), dtype=np.int64)
        counts[:, :zones] = noise.minor.multinomial(fleets, np.full(zones, 1 / zones))
        return State(counts, major, step)

    def _draw_requests(
        self, step: np.ndarray, prices: np.ndarray, noise: Noise
    ) -> dict[str, np.ndarray]:
        rates = self.request_rates(step, prices).ravel()
        requests = kernels.poisson_counts(rates, noise.major.random(len(rates)), noise.minor)
        return {"requests": requests.reshape(prices.shape), "prices": prices}

    def budgets(self, state: State) -> np.ndarray:
        return state.major["requests"].reshape(len(state), -1).astype(np.float64)

    def participant_rewards(self, state: State, major_action: np.ndarray) -> np.ndarray:
        driving = (1 - self.cost_share) * self.settings.cost_per_step * self.durations
        serving = (1 - self.settings.commission) * self.fares(state.major["prices"]) - driving
        return np.concatenate([serving, np.broadcast_to(-driving, serving.shape)], axis=2)

    def rewards(self, state: State, action: Action) -> tuple[np.ndarray, np.ndarray]:
        settings = self.settings
        trips, priced_steps, driven = kernels.trip_totals(
            action.counts, state.major["prices"], self.durations
        )
        fares = settings.fixed_fare * trips + settings.fare_per_step * priced_steps
        costs = settings.cost_per_step * driven
        platform = settings.commission * fares - self.cost_share * costs
        return platform, (fares - costs - platform) / state.fleet

    def next_major(self, state: State, action: Action, noise: Noise) -> dict[str, np.ndarray]:
        return self._draw_requests(state.step + 1, np.array(action.major, dtype=float), noise)

    def next_counts(self, state: State, action: Action, noise: Noise | None = None) -> np.ndarray:
        return kernels.moved_counts(state.counts, action.counts, self.successors)

    def next_participants(
        self,
        state: State,
        major_action: np.ndarray,
        participants: np.ndarray,
        actions: np.ndarray,
        noise: Noise,
    ) -> np.ndarray:
        idle = participants < self.n_zones
        moved = participants - self.n_zones
        moved[idle] = self.successors[participants[idle], actions[idle]]
        return moved

    def observe(self, state: State) -> dict[str, np.ndarray]:
        requests = state.major["requests"].astype(np.float32)
        requests /= np.maximum(requests.sum(axis=(1, 2), keepdims=True), 1)
        taxis = (state.counts / state.fleet[:, None]).reshape(len(state), -1, self.n_zones)
        return {
            "taxis": np.ascontiguousarray(taxis.transpose(0, 2, 1), dtype=np.float32),
            "requests": requests,
            "prices": state.major["prices"].astype(np.float32) / self.settings.max_price,
            "time": (state.step[:, None] / self.settings.horizon).astype(np.float32),
        }

    @property
    def major_state_space(self) -> dict[str, gymnasium.Space]:
        shape, settings = self.durations.shape, self.settings
        # The first requests of the day were quoted 1, whatever the price range is.
        low, high = min(settings.min_price, 1), max(settings.max_price, 1)
        return {
            "requests": gymnasium.spaces.Box(0, MAX_REQUESTS, shape, np.int64),
            "prices": gymnasium.spaces.Box(low, high, shape, np.float64),
        }

    @property
    def major_action_space(self) -> gymnasium.Space:
        low, high = self.settings.min_price, self.settings.max_price
        return gymnasium.spaces.Box(low, high, self.durations.shape, np.float64)

    @property
    def major_parameter_start(self) -> np.ndarray:
        settings = self.settings
        factors = self.n_zones * settings.price_rank
        size = {"od": 2 * factors, "origin": factors, "uniform": 2, "static": 0}[settings.pricing]
        # 1 / eta is the multiplier that earns the most from the variable fare.
        start = (1 / settings.elasticity - settings.min_price) / self._price_span
        return np.full(size, np.clip(start, 0, 1))

    @property
    def _price_span(self) -> float:
        return self.settings.max_price - self.settings.min_price

    def major_action(self, parameters: np.ndarray) -> np.ndarray:
        """Prices from the low-rank factors: L_O and L_D, L_O alone, two scalars, or nothing."""
        settings, shape = self.settings, (len(parameters), self.n_zones, self.n_zones)
        if settings.pricing == "static":
            if settings.static_price is None:
                raise InputError("static_price: static pricing needs a multiplier here")
            return np.full(shape, settings.static_price)
        if settings.pricing == "uniform":
            scores = parameters.mean(axis=1, dtype=float)[:, None, None]
        else:
            factors = parameters.reshape(len(parameters), -1, self.n_zones, settings.price_rank)
            means = factors @ np.full(settings.price_rank, 1 / settings.price_rank)
            scores = means[:, 0, :, None]
            if settings.pricing == "od":
                scores = (scores + means[:, 1, None, :]) / 2
        prices = np.broadcast_to(settings.min_price + self._price_span * scores, shape)
        return prices.clip(settings.min_price, settings.max_price)

    def check_major_action(self, major_action: np.ndarray, episodes: int) -> None:
        low, high = self.settings.min_price, self.settings.max_price
        if major_action.shape != (episodes, *self.durations.shape):
            raise InfeasibleActionError(f"prices must have the shape {self.durations.shape}")
        if not (major_action.min() >= low and major_action.max() <= high):
            raise InfeasibleActionError(f"price multipliers must be from {low:g} to {high:g}")

    def operations(self, state: State, action: Action) -> dict[str, np.ndarray]:
        served, empty = np.split(action.counts, 2, axis=2)
        between_zones = self.durations > 0
        admitted = served.sum(axis=(1, 2))
        # A trip occupies its taxi from this step until the taxi is idle again or the day ends.
        steps_left = (self.settings.horizon - state.step)[:, None, None]
        occupied = (served * np.minimum(self.durations + 1, steps_left)).sum(axis=(1, 2))
        figures = {
            "occupancy": occupied / state.fleet,
            "admitted_orders": admitted,
            "abandoned_orders": state.major["requests"].sum(axis=(1, 2)) - admitted,
            "relocations": empty[:, between_zones].sum(axis=1),
        }
        if between_zones.any():
            # The multiplier does not change the fare within a zone, so those pairs are left out.
            figures["average_price"] = action.major[:, between_zones].mean(axis=1)
        return figures

    def describe(self) -> dict[str, Any]:
        city = self.city.to_json()
        del city["mean_trips"], city["period_minutes"]
        return {
            **city,
            "mean_requests_per_step": float(self.base_rates.sum(axis=(1, 2)).mean()),
            "base_rates": self.base_rates.tolist(),
        }


def _rules(zones: int) -> ActionRules:
    """Serving a trip from i to j uses one request of resource i * M + j."""
    resources = np.arange(zones * zones)
    pairs = resources // zones * 2 * zones + resources % zones
    consumption = sparse.csr_array(
        (np.ones(len(pairs)), (pairs, resources)), shape=(2 * zones * zones, zones * zones)
    )
    return ActionRules(consumption, np.repeat([SERVE, RELOCATE], zones), zones + np.arange(zones))
