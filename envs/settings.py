"""Validated settings, and those that every problem has."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from envs.errors import InputError, unknown_name

MAX_FLEET = 10_000_000
MAX_HORIZON = 100_000
MAX_FLEET_CHOICES = 100_000
USUAL_HORIZON = 300
#: The share of an endless future's discounted weight that an episode may leave out by default.
NEGLIGIBLE_WEIGHT = 1e-4

FleetSize = Annotated[int, Field(ge=1, le=MAX_FLEET)]


class Settings(BaseModel):
    """Frozen settings that refuse unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    #: For each setting that stored files may lack, the value that does what their release did.
    when_absent: ClassVar[Mapping[str, Any]] = {}

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_write_it(cls, value: Any, info: Any) -> Any:
        """A choice may be in any letter case, but true and false are not numbers."""
        kind = cls.model_fields[info.field_name].annotation
        if isinstance(value, str) and get_origin(kind) is Literal:
            return value.strip().lower()
        if isinstance(value, bool) and "bool" not in str(kind) and kind is not Any:
            raise ValueError(f"true and false are not allowed here (got {str(value).lower()})")
        return value

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str) -> Self:
        """Validate `values`, or raise one `InputError` that names `source` and the field."""
        for key in values:
            if key not in cls.model_fields:
                raise InputError(f"{source}: {unknown_name('key', key, cls.model_fields)}")
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            raise InputError(f"{source}: {_first_problem(error)}") from None

    @classmethod
    def stored(cls, values: Mapping[str, Any], source: str) -> Self:
        """`parse`, for values that this release or an earlier one wrote."""
        return cls.parse({**cls.earlier_values(), **values}, source)

    @classmethod
    def earlier_values(cls) -> dict[str, Any]:
        levels = (vars(base).get("when_absent", {}) for base in reversed(cls.__mro__))
        return {key: value for level in levels for key, value in level.items()}


def _first_problem(error: ValidationError) -> str:
    # A misspelt key also shows up as a missing one, and the misspelling is the cause.
    problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])[1:]
    if problem["type"] == "extra_forbidden":
        return f"unknown key '{field}'"
    if problem["type"] == "missing":
        return f"{field} is missing"
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] != "value_error":
        cause += f" (got {problem['input']!r:.60})"
    return f"{field}: {cause}" if field else cause


def covering_horizon(discount: float) -> int:
    """The steps that hold all but a negligible part of the discounted weight, within the limit."""
    return min(math.ceil(math.log(NEGLIGIBLE_WEIGHT) / math.log(discount)), MAX_HORIZON)


def _default_horizon(earlier: dict[str, Any]) -> int:
    # A discount that was refused is not among the earlier fields.
    return max(USUAL_HORIZON, covering_horizon(earlier["discount"]) if "discount" in earlier else 0)


class ProblemSettings(Settings):
    """What every problem has. Each problem adds its own settings and may change the defaults."""

    fleet: FleetSize = Field(10, description="N, the number of participants")
    train_fleets: tuple[FleetSize, ...] | None = Field(
        None, description="sizes drawn per training episode, as a list or a range such as 60-300"
    )
    discount: float = Field(0.95, gt=0, lt=1, description="gamma")
    horizon: int = Field(
        default_factory=_default_horizon,
        ge=1,
        le=MAX_HORIZON,
        description="T, the steps in an episode; by default it follows the discount",
    )
    fairness_weight: float = Field(
        1.0, ge=0, description="lambda, the weight of the participants' welfare in the objective"
    )

    @property
    def following(self) -> set[str]:
        """The settings that were left to follow others, and so move when those change."""
        return {"horizon"} - self.model_fields_set

    @field_validator("train_fleets", mode="before")
    @classmethod
    def _expand_range(cls, value: Any) -> Any:
        if isinstance(value, int):
            return [value]
        if isinstance(value, str):
            low, dash, high = value.partition("-")
            if not dash:
                return value.split(",")
            if not (low.strip().isdigit() and high.strip().isdigit()):
                raise ValueError(f"'{value}' is not a range such as 60-300")
            if int(high) - int(low) >= MAX_FLEET_CHOICES:
                raise ValueError(f"a range holds at most {MAX_FLEET_CHOICES:,} sizes")
            value = range(int(low), int(high) + 1)
        if isinstance(value, list | tuple | range) and not value:
            raise ValueError("needs at least one size")
        return value
