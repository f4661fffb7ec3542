"""What shapes every trained method's network. Reading it needs no torch."""

from pydantic import Field

from policies.core.method import MethodSettings

MAX_WIDTH = 2048


class AgentSettings(MethodSettings):
    hidden: int = Field(64, ge=1, le=MAX_WIDTH, description="units in each hidden layer")
