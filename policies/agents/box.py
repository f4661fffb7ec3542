"""How a Gaussian's draws become a point in the paper's unit box, which the paper leaves open."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor, nn

from envs.scenarios.scenario import Scenario
from policies.agents.settings import PaperSettings
from policies.problems import FAMILIES
from policies.sampler.parameters import SamplerParameters

#: The logistic function's slope at its middle is a quarter.
LOGITS_PER_BOX = 4
#: A parameter that would start on a face of the box, where no logit reaches, starts this far in.
FACE_MARGIN = 0.05
#: Nearly all of each budget is released at first.
FIRST_PROPORTION = 0.99
#: Category 0 starts with about 85% against one other, and priorities far from the curve's top.
FIRST_CATEGORY_LOGIT, OTHER_CATEGORY_LOGIT, PRIORITY_LOGIT = -2.0, -3.7, -8.0
#: A part's bias moves this many times as fast as a weight, as most is gained by the right mean.
BIAS_PACE = 15.0
#: One pair's priority has little effect on the return, so its weights learn slower than a price's.
PAIR_PACE = 0.15
#: Larger parts move more slowly, so that an update's KL divergence is no more than at this size.
FULL_PACE_SIZE = 450


class ClippedBox:
    """One draw for each parameter, with one variance for all. The decoder clips it to the box.

    start, std: the Gaussian's initial mean [P] and standard deviation.
    """

    def __init__(self, start: np.ndarray, settings: PaperSettings) -> None:
        self.start, self.std = start, settings.initial_std

    def mean(self, actor: nn.Sequential, features: Tensor) -> Tensor:
        return actor(features)

    def point(self, draws: np.ndarray) -> np.ndarray:
        return draws


class Part(NamedTuple):
    """first: initial logits. unit: the logits that a draw of 1 adds. pace: relative step size."""

    first: np.ndarray
    unit: float
    pace: float


class LogisticBox(nn.Module):
    """Draws are logits, so noise shrinks toward the box's faces and no mean can leave the box.

    Under clipping, a share whose mean is below 0 still acts through its noise. Training then
    relies on what the trained policy, which decodes the mean, never does.

    Major parameters that are only ever averaged share one draw. Each priority adds a draw for its
    action, common to all states, to its own.
    """

    first: Tensor
    units: Tensor
    weight_paces: Tensor
    bias_paces: Tensor

    def __init__(
        self, scenario: Scenario, settings: PaperSettings, sampler: SamplerParameters | None
    ) -> None:
        super().__init__()
        model, hints = scenario.model, FAMILIES[scenario.kind.family].box_hints
        self._copies = hints.averaged_parameters(model)
        major = model.major_parameter_start[:: self._copies]
        major = np.select([major <= 0, major >= 1], [FACE_MARGIN, 1 - FACE_MARGIN], major)
        parts = [Part(logit(major), settings.price_noise, 1)]
        self._majors, self._shape = len(major), model.rules.shape if sampler else None
        if sampler is not None:
            shares = np.full(sampler.share_shape, OTHER_CATEGORY_LOGIT)
            shares[:, :1] = FIRST_CATEGORY_LOGIT
            priorities = np.full(model.rules.shape, PRIORITY_LOGIT)
            priorities += hints.first_preferences(model)
            parts += [
                Part(np.full(model.rules.n_resources, logit(FIRST_PROPORTION)), 0.3, PAIR_PACE),
                Part(shares.ravel(), 1, 1),
                Part(priorities.ravel(), 2, PAIR_PACE),
                Part(np.zeros(model.rules.shape[1]), 2, 1),
            ]
        sizes = [len(part.first) for part in parts]
        slowing = np.repeat(np.sqrt(FULL_PACE_SIZE / np.maximum(sizes, FULL_PACE_SIZE)), sizes)
        self.start, self.std = np.zeros(sum(sizes)), LOGITS_PER_BOX * settings.initial_std
        # As buffers these are stored with the policy, whatever scenario it meets later.
        for name, values in {
            "first": np.concatenate([part.first for part in parts]),
            "units": np.repeat([part.unit for part in parts], sizes),
            "weight_paces": slowing * np.repeat([part.pace for part in parts], sizes),
            "bias_paces": slowing * BIAS_PACE,
        }.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def mean(self, actor: nn.Sequential, features: Tensor) -> Tensor:
        """The actor's output, with its last layer scaled: Adam moves all weights alike."""
        if not len(self.start):
            return actor(features)
        *layers, last = actor
        for layer in layers:
            features = layer(features)
        weight = last.get_parameter("weight") * self.weight_paces[:, None]
        return nn.functional.linear(features, weight, last.get_parameter("bias") * self.bias_paces)

    def point(self, draws: np.ndarray) -> np.ndarray:
        logits = self.first.cpu().numpy() + self.units.cpu().numpy() * draws
        if self._shape is not None:
            states, actions = self._shape
            logits, common = logits[:, :-actions], logits[:, -actions:]
            logits[:, -states * actions :] += np.tile(common, states)
        values = 1 / (1 + np.exp(-logits.clip(-80, 80)))
        major = np.repeat(values[:, : self._majors], self._copies, axis=1)
        return np.concatenate([major, values[:, self._majors :]], axis=1)


def box_for(
    scenario: Scenario, settings: PaperSettings, sampler: SamplerParameters | None = None
) -> ClippedBox | LogisticBox:
    """The box of the major action's parameters, followed by those of the `sampler` if any."""
    if settings.box == "logistic":
        return LogisticBox(scenario, settings, sampler)
    return ClippedBox(sampler.start if sampler else scenario.model.major_parameter_start, settings)
