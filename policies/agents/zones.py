"""`cp-direct` for taxis: learned zone values, and PPO on each zone's draws and prices."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from envs.model import Action, Noise, State
from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.agents.base import Agent, Arrays, Tensors, Trajectory
from policies.agents.laws import draw_record, draws_log_prob, gaussian_log_prob, gaussian_sample
from policies.agents.networks import head
from policies.agents.settings import ZoneSettings
from policies.agents.zone_network import ZoneFeatures, ZoneNetwork
from policies.sampler.count_sampler import CountSampler
from policies.taxi.credit import Record, mean_counts, zone_credit
from policies.taxi.dispatch import job_gains, serve_best, spread_waiting, stocks
from policies.taxi.fluid import FluidPolicy
from policies.taxi.plan import lookahead
from policies.taxi.pricing import allowed_prices, best_prices
from policies.taxi.static import with_static_price

#: The network's outputs for a zone, before its values: two for prices, and five for logits.
PRICE_OUTPUTS, LOGIT_OUTPUTS = 2, 5
#: Units, in markups c_r / eta: of a zone value, and of the gain that adds 1 to a logit.
VALUE_UNIT = 2.0
GAIN_UNIT = 0.25
#: The logit of an empty drive that gains nothing and that the prior does not make.
RELOCATION_LOGIT = -4.0
LOGIT_SCALE = 2.0
#: Beyond this a pair is as good as certain, and float32 still holds its weight.
LOGIT_RANGE = 60.0
#: The Gaussians' first spreads.
PRICE_STD = 0.15
LOGIT_STD = 0.5


class ZoneAgent(Agent):
    """Zone values give each job a gain, and so first logits and prices; the actor corrects both.

    The law has 2M parts: each zone's dispatch, then each zone's two price corrections. The trained
    policy quotes the mean prices, serves by falling logit and spreads the rest in proportion.
    """

    model: TaxiModel
    _durations: Tensor

    def __init__(self, scenario: Scenario, settings: ZoneSettings) -> None:
        model = with_static_price(scenario).model
        assert isinstance(model, TaxiModel)
        super().__init__(model)
        self.settings, self.sampler = settings, CountSampler(model.rules)
        self._prior = FluidPolicy(scenario) if settings.prior else None
        self._features = ZoneFeatures(model)
        self._markup = model.settings.fare_per_step / model.settings.elasticity
        self._ahead = lookahead(model)
        durations = torch.tensor(model.durations, dtype=torch.float32)
        self.register_buffer("_durations", durations, persistent=False)

        example = model.reset(np.array([model.settings.fleet]), Noise.from_seed(0))
        inputs = self.observe(example)["features"].shape[2]
        self._split = [PRICE_OUTPUTS, LOGIT_OUTPUTS, self._ahead]
        self.network = ZoneNetwork(model, inputs, settings.hidden, sum(self._split))
        self.price_log_std = nn.Parameter(torch.full((PRICE_OUTPUTS,), math.log(PRICE_STD)))
        if settings.likelihood == "gaussian":
            spread = torch.full((2 * model.n_zones,), math.log(LOGIT_STD))
            self.logit_log_std = nn.Parameter(spread)
        if settings.credit == "global":
            self.critic = head(inputs * model.n_zones, settings.hidden, 1, gain=0.1)

    def observe(self, state: State, rng: np.random.Generator | None = None) -> Arrays:
        settings, zones = self.model.settings, self.model.n_zones
        steps_left = settings.horizon - 1 - state.step[:, None] - np.arange(self._ahead)
        inputs = {"within_day": (steps_left > 0).astype(np.float32)[:, :, None]}
        if self.settings.credit == "global":
            inputs["weight_left"] = self.weight_left(state)
        if self._prior is None:
            prior_values = np.zeros((len(state), self._ahead, zones), dtype=np.float32)
            return inputs | {"features": self._features(state, []), "prior_values": prior_values}
        outlook, stock = self._prior.outlook(state), stocks(state)[1]
        values = outlook.values(stock)
        guidance = [
            np.tanh(outlook.reserve(stock) / 4),
            *np.log1p(outlook.planned[:, [0, self._ahead // 2]] / self._markup).transpose(1, 0, 2),
        ]
        return inputs | {
            "features": self._features(state, guidance),
            "prior_values": values.astype(np.float32),
            "prior_empty": self._prior.dispatch(state, outlook, values)[0][:, :, zones:].copy(),
        }

    def forward(self, inputs: Tensors) -> Tensors:
        prices, logits, corrections = self.network(inputs["features"]).split(self._split, dim=2)
        outputs = {"prices": prices, "logits": LOGIT_SCALE * logits}
        if "prior_empty" in inputs:
            outputs["prior_empty"] = inputs["prior_empty"]
        values = inputs["prior_values"]
        if self.settings.credit == "global":
            city = self.state_value(
                self.critic(inputs["features"].flatten(1)), inputs["weight_left"]
            )
            return outputs | {"zone_values": values, "value": city}
        values = values + corrections.transpose(1, 2) * (self.value_scale * inputs["within_day"])
        return outputs | {"zone_values": values, "value": values}

    def calibrate(self, rng: np.random.Generator) -> None:
        if self.settings.credit == "global":
            super().calibrate(rng)
        else:
            self.value_scale.fill_(VALUE_UNIT * self._markup)

    def explore(
        self, outputs: Tensors, state: State, rng: np.random.Generator
    ) -> tuple[Action, Arrays]:
        model, idle, zones = self.model, self.model.deciding(state), self.model.n_zones
        gains, first = self._first_logits(outputs, state)
        mean = self._logits(outputs, torch.from_numpy(first))
        draws = {"first_logits": first}
        if self.settings.likelihood == "gaussian":
            draws["logits"] = gaussian_sample(mean, self.logit_log_std, rng)
        logits = draws.get("logits", mean.numpy())
        drawn = self.sampler.sample_logits(idle, model.budgets(state), logits, rng)
        if self.settings.likelihood == "draws":
            draws |= draw_record(drawn)
        draws["corrections"] = gaussian_sample(outputs["prices"], self.price_log_std, rng)
        best = best_prices(model, state, drawn.counts, outputs["zone_values"].numpy())
        prices = self._corrected(best, draws["corrections"], state)
        if self.settings.credit == "zone":
            weights, requests = np.exp(mean.numpy().clip(-80, 80)), state.major["requests"]
            expected = mean_counts(np.ascontiguousarray(idle), requests, weights)
            noise = prices - self._corrected(best, outputs["prices"].numpy(), state)
            draws |= Record(
                state.step,
                state.fleet,
                idle,
                requests,
                state.major["prices"],
                gains,
                np.subtract(drawn.counts, expected, dtype=np.float32),
                mean[:, :, zones:].softmax(dim=2).numpy(),
                noise.astype(np.float32),
            )._asdict()
        return Action(prices, drawn.counts), draws

    def exploit(self, outputs: Tensors, state: State, rng: np.random.Generator) -> Action:
        _, first = self._first_logits(outputs, state)
        serving, empty = self._logits(outputs, torch.from_numpy(first)).chunk(2, dim=2)
        scores = serving - empty.logsumexp(dim=2, keepdim=True)
        counts = serve_best(state.counts, state.major["requests"], scores.numpy())
        spread_waiting(counts, empty.softmax(dim=2).numpy())
        best = best_prices(self.model, state, counts, outputs["zone_values"].numpy())
        return Action(self._corrected(best, outputs["prices"].numpy(), state), counts)

    def log_prob(self, outputs: Tensors, draws: Tensors) -> Tensor:
        logits = self._logits(outputs, draws["first_logits"])
        if self.settings.likelihood == "gaussian":
            dispatch = gaussian_log_prob(logits, self.logit_log_std, draws["logits"])
        else:
            dispatch = draws_log_prob(self.sampler, logits, draws)
        prices = gaussian_log_prob(outputs["prices"], self.price_log_std, draws["corrections"])
        return torch.cat([dispatch, prices], dim=1)

    def learning_targets(self, trajectory: Trajectory, gae_lambda: float) -> Arrays:
        trajectory.columns.pop("prior_empty", None)
        if self.settings.credit == "global":
            return super().learning_targets(trajectory, gae_lambda)
        record = Record(*map(trajectory.columns.pop, Record._fields))
        values, last, ended = trajectory.values, trajectory.next_values[-1], trajectory.ended
        targets, dispatch, pricing = zone_credit(
            self.model, record, values, last, ended, gae_lambda
        )
        if self.model.settings.pricing == "uniform":  # Each zone's noise moves every price.
            pricing[:] = pricing.sum(axis=2, keepdims=True)
        scaled = [part / (part.std() + 1e-6) for part in (dispatch, pricing)]
        return {"advantages": np.concatenate(scaled, axis=2), "value_targets": targets}

    def _first_logits(self, outputs: Tensors, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The gains under the zone values, and the logits before the actor's part, [B, M, 2M]."""
        model, zones = self.model, self.model.n_zones
        gains = job_gains(model, outputs["zone_values"].numpy(), state.major["prices"], state.fleet)
        logits = gains / np.float32(GAIN_UNIT * self._markup)
        logits.clip(-LOGIT_RANGE, LOGIT_RANGE, out=logits)
        weights = np.exp(np.minimum(logits[:, :, zones:] + RELOCATION_LOGIT, 0))
        if self._prior is None:
            np.einsum("bii->bi", weights)[:] = 1
        else:
            planned = outputs["prior_empty"].numpy().astype(np.float32)
            stay = np.einsum("bii->bi", planned)
            stay += np.einsum("bij->bi", planned) == 0
            weights += planned / np.einsum("bij->bi", planned)[:, :, None]
        logits[:, :, zones:] = np.log(weights)
        return gains, logits

    def _logits(self, outputs: Tensors, first: Tensor) -> Tensor:
        serving, served_to, leaving, far, drawing = outputs["logits"].unbind(dim=2)
        empty = leaving[:, :, None] + drawing[:, None] + far[:, :, None] * self._durations.log1p()
        parts = serving[:, :, None] + served_to[:, None], empty * self._durations.sign()
        return first + torch.cat(parts, dim=2)

    def _corrected(self, best: np.ndarray, corrections: np.ndarray, state: State) -> np.ndarray:
        """One correction adds to the multipliers, and the other adds a flat charge to the fares."""
        model = self.model
        change = corrections[:, :, :1] + corrections[:, :, 1:] * (
            2 / np.maximum(model.durations, 1)
        )
        return allowed_prices(model, state, best + change / model.settings.elasticity)
