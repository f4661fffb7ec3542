"""The settings of every method that passes messages between states. They need no torch."""

from policies.agents.settings import AgentSettings


class GraphSettings(AgentSettings):
    pass
