"""The names, signatures, flags and settings that users' programs rely on, one to a line.

A line may be added, with `pytest --repin`. Changing or removing one breaks a released program.
"""

import dataclasses
import inspect
from pathlib import Path

import gymnasium
import typer.main

import rl_platform
import rl_platform.gym
import rl_platform.rllib
from docs.generate import MODEL_SURFACE, PARTLY_PUBLIC
from envs.problems import PROBLEMS
from policies.registry import problem_methods
from rl_platform.cli.main import app
from rl_platform.jobs.profile import Profile
from tuning.runs.settings import TrainingSettings
from tuning.runs.spec import EvaluationSettings
from tuning.sweeps.planning.definition import Header, Section

PINNED = Path(__file__).with_name("public_surface.txt")
OURS = ("envs", "policies", "tuning", "rl_platform")


def parameters(function):
    """Without annotations, which name private modules."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def chosen_members(kind, names):
    for name in names.split():
        member = getattr(kind, name, None)
        yield f".{name}{parameters(member) if callable(member) else ''}"


def members(kind):
    if kind in PARTLY_PUBLIC:
        yield from chosen_members(kind, PARTLY_PUBLIC[kind])
        return
    own = [base for base in kind.__mro__ if base.__module__.split(".")[0] in OURS]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names):
        member = inspect.getattr_static(kind, name, None)
        if name == "__init__" and dataclasses.is_dataclass(kind):
            yield f"({', '.join(field.name for field in dataclasses.fields(kind))})"
        elif name == "__init__" or not name.startswith("_"):
            yield f".{name}{parameters(member) if inspect.isfunction(member) else ''}"


def python_names():
    for module in (rl_platform, rl_platform.gym, rl_platform.rllib):
        for name in module.__all__:
            found, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(found, type):
                yield from (path + member for member in ("", *members(found)))
            else:
                yield path + parameters(found)
    for kind, names in MODEL_SURFACE.values():
        yield from (f"model {kind.__name__}{member}" for member in chosen_members(kind, names))
    yield from (f"gymnasium {name}" for name in gymnasium.registry if "rl_platform" in name)


def flags():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        for parameter in command.params:
            spellings = "/".join((*parameter.opts, *parameter.secondary_opts))
            yield " ".join(filter(None, ["rl-platform", name, spellings]))


def settings():
    kinds = {
        "training": TrainingSettings,
        "evaluation": EvaluationSettings,
        "profile": Profile,
        "sweep": Header,
        "sweep section": Section,
    }
    for problem in PROBLEMS:
        kinds[f"problem {problem}"] = PROBLEMS[problem].settings
        for name, method in problem_methods(problem).items():
            kinds[f"method {problem} {name}"] = method.settings
    for owner, kind in kinds.items():
        yield " ".join([f"{owner}:", *sorted(kind.model_fields)])


def test_the_public_surface_is_the_pinned_one(request):
    lines = sorted([*python_names(), *flags(), *settings()])
    if request.config.getoption("repin"):
        PINNED.write_text("\n".join(lines) + "\n")
    assert lines == PINNED.read_text().splitlines()


def test_real_models_have_the_promised_members():
    """Attributes that a constructor sets are invisible on the class."""
    taxis, machines = (rl_platform.load_scenario(name) for name in ("nyc-15", "mrp-exponential"))
    parts = [taxis, taxis.model, taxis.model.rules, machines.model, machines.model.tables]
    parts.append(rl_platform.Noise.from_seed(0))
    for kind, names in [*MODEL_SURFACE.values(), *PARTLY_PUBLIC.items()]:
        instances = [part for part in parts if isinstance(part, kind)]
        assert instances, kind
        assert [
            name for name in names.split() for part in instances if not hasattr(part, name)
        ] == []
