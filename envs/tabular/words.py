"""Users' own tables keep the neutral words."""

from envs.words import Words

WORDS = {"machine-replacement": Words(participant="machine", participants="machines")}
