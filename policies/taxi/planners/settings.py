"""The settings of the taxi methods that need no training."""

from pydantic import Field

from envs.core.model import CountModel
from envs.errors import InputError
from envs.taxi.model import TaxiModel
from policies.core.method import MethodSettings


class AdaptiveSettings(MethodSettings):
    def check_fits(self, model: CountModel) -> None:
        if isinstance(model, TaxiModel) and model.levels is None:
            raise InputError(
                "method 'adaptive' follows demand that varies, and here day_variation and drift "
                "are 0; use planner"
            )


class MpcSettings(MethodSettings):
    window: int = Field(10, ge=2, le=1000, description="the steps that each decision plans again")
    passes: int = Field(
        15, ge=1, le=1000, description="about how many passes the search makes over the window"
    )
    premium: float = Field(
        0.55, ge=0, le=10, description="the share of planner's scarcity correction that is kept"
    )
    trust: float = Field(
        0.65, gt=0, le=1, description="the new plan's weight against adaptive's; 1 uses it alone"
    )
