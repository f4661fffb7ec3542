"""Small random problems, for the tests of the tabular solvers."""

from pathlib import Path

import numpy as np

from envs.scenario import Scenario

EXAMPLES = Path(__file__).parent.parent / "examples"


def random_problem(seed, fleet=3, states=3, actions=3, majors=2, major_actions=2, resources=2):
    rng = np.random.default_rng(seed)
    shape = (majors, major_actions, states, actions)

    def resource():
        use = rng.choice([0, 0.5, 1, 2], (states, actions))
        use[:, 0] = 0
        return {
            "use": use.tolist(),
            "budget_per_participant": rng.uniform(0.1, 0.7, majors).round(2).tolist(),
        }

    body = {
        "problem": "tabular",
        "fleet": fleet,
        "discount": float(rng.choice([0.6, 0.9, 0.95])),
        "fairness_weight": float(rng.choice([0.5, 1, 2])),
        "states": states,
        "actions": actions,
        "major_states": majors,
        "major_actions": major_actions,
        "initial": rng.dirichlet(np.ones(states)).tolist(),
        "major_initial": rng.dirichlet(np.ones(majors)).tolist(),
        "transitions": rng.dirichlet(np.full(states, 0.3), shape).tolist(),
        "major_transitions": rng.dirichlet(np.ones(majors), shape[:2]).tolist(),
        "rewards": (rng.normal(0.5, 1, (states, 1)) + rng.normal(0, 0.3, shape)).tolist(),
        "platform_rewards": rng.normal(0, 0.1, shape[:2]).tolist(),
        "platform_rewards_per_participant": rng.normal(0, 0.1 / fleet, shape).tolist(),
        "resources": {f"resource {k}": resource() for k in range(resources)},
    }
    return Scenario.from_json(body, f"random {seed}")
