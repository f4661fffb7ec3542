"""The bundled scenario `clinic-outreach` as a module, and a variant that tables cannot express."""

import numpy as np

from rl_platform import Problem


class Clinic(Problem):
    """A clinic shares nurse hours and cars among its patients. The numbers are made up."""

    states = ["stable", "slipping", "lapsed", "acute"]
    actions = ["wait", "call", "visit"]
    major_states = ["calm", "flu"]
    major_actions = ["routine", "vaccinate"]

    initial = [0.4, 0.3, 0.2, 0.1]
    major_initial = {"calm": 0.75, "flu": 0.25}
    resources = {
        "nurse_hours": {
            "use": {"call": 1, "visit": 2},
            "budget_per_participant": {"calm": 0.5, "flu": 0.3},
        },
        "cars": {"use": {"visit": 1}, "budget_per_participant": {"calm": 0.2, "flu": 0.1}},
    }
    rewards = np.array([[1, 1, 1], [0.7, 0.7, 0.7], [0.3, 0.3, 0.3], [0, 0.1, 0.3]])

    def __init__(self, vaccination_cost: float = 0.1) -> None:
        self.platform_rewards = {"routine": 0, "vaccinate": -vaccination_cost}

    def transitions(self, state: str, action: str, major_state: str) -> list[float]:
        flu = major_state == "flu"
        if state == "stable":
            return [0.6, 0.3, 0, 0.1] if flu else [0.8, 0.2, 0, 0]
        if state == "lapsed" and action != "visit":
            crisis = 0.4 if flu else 0.15
            return [0, 0, 1 - crisis, crisis]
        return {
            ("slipping", "wait"): [0.05, 0.45, 0.5, 0],
            ("slipping", "call"): [0.6, 0.3, 0.1, 0],
            ("slipping", "visit"): [0.8, 0.2, 0, 0],
            ("lapsed", "visit"): [0.5, 0.2, 0.3, 0],
            ("acute", "wait"): [0, 0, 0.1, 0.9],
            ("acute", "call"): [0, 0, 0.2, 0.8],
            ("acute", "visit"): [0, 0.3, 0.2, 0.5],
        }[state, action]

    def major_transitions(self, major_state: str, major_action: str) -> dict[str, float]:
        routine, vaccinated = (0.85, 0.5) if major_state == "flu" else (0.25, 0.15)
        flu = vaccinated if major_action == "vaccinate" else routine
        return {"calm": 1 - flu, "flu": flu}


class CrowdedClinic(Clinic):
    """Acute patients overflow a small ward, and the more of them, the likelier a flu wave."""

    def __init__(self, beds: int = 2, vaccination_cost: float = 0.1) -> None:
        super().__init__(vaccination_cost)
        self.beds = beds

    def count_reward(
        self, counts: np.ndarray, major_state: np.ndarray, major_action: np.ndarray
    ) -> np.ndarray:
        acute = counts[:, self.states.index("acute")].sum(axis=1)
        return -0.1 * np.maximum(acute - self.beds, 0)

    def count_major_transitions(
        self, counts: np.ndarray, major_state: np.ndarray, major_action: np.ndarray
    ) -> np.ndarray:
        share = counts[:, self.states.index("acute")].sum(axis=1) / counts.sum(axis=(1, 2))
        flu = np.array([[0.2, 0.1], [0.8, 0.45]])[major_state, major_action] + 0.2 * share
        return np.stack([1 - flu, flu], axis=1)
