"""Where `envs.words.Words` differ from the neutral ones, which users' own tables keep."""

WORDS = {"machine-replacement": {"participant": "machine", "participants": "machines"}}
