"""The taxi problem's `envs.words.Words`."""

WORDS = {
    "taxi": {
        "participant": "taxi",
        "participants": "taxis",
        "episode": "day",
        "an_episode": "a day",
        "episodes": "days",
        "earnings": "earnings",
        "profit": "profit",
    }
}
