"""What output calls the parts of a problem: neutral words, or those in its own `words.py`."""

from dataclasses import dataclass

from envs.problems import PROBLEMS


@dataclass(frozen=True)
class Words:
    """In lower case, to stand inside a sentence.

    earnings: what one participant collects in an episode. profit: that of all, and the platform's.
    """

    participant: str = "participant"
    participants: str = "participants"
    episode: str = "episode"
    an_episode: str = "an episode"
    episodes: str = "episodes"
    earnings: str = "rewards"
    profit: str = "total reward"


def words_of(problem: str | None) -> Words:
    """The words of `scenario.problem`. It builds no model, and so runs no user's code."""
    own = PROBLEMS[problem].part("envs", "words") if problem in PROBLEMS else None
    return Words(**getattr(own, "WORDS", {}).get(problem, {}))
