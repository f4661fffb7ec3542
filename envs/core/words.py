"""What output calls the parts of a problem. The defaults fit any problem."""

from dataclasses import dataclass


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
