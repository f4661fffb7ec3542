"""Write the reference pages from the code, or with `--check` only fail if they are out of date.

Each page is a generator of Markdown blocks. Anything with no description is an error.
"""

import inspect
import json
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import gymnasium
import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sphinx.pycode import ModuleAnalyzer

import rl_platform
import rl_platform.gym
import rl_platform.rllib
from envs.core.model import CountModel, Noise
from envs.core.participant_types import ParticipantType
from envs.core.rules import ActionRules
from envs.core.settings import ProblemSettings
from envs.problems import PROBLEMS
from envs.scenarios.scenario import Scenario, load_scenario
from envs.tabular.model import Tables, TabularModel
from envs.taxi.model import TaxiModel
from policies.core.method import Method
from policies.problems import FAMILIES
from rl_platform.cli.main import app
from rl_platform.jobs.profile import Profile
from tuning.backtest.settings import BacktestSettings
from tuning.runs.settings import TrainingSettings
from tuning.runs.spec import EvaluationSettings, plan_run
from tuning.sweeps.planning.definition import Header, Section, Variant
from tuning.sweeps.planning.search_space import Asha, Search

DOCS = Path(__file__).parent
MODULES = (rl_platform, rl_platform.gym, rl_platform.rllib)

#: What users' methods may rely on in `scenario.model`. Each name is a promise, which tests pin.
MODEL_SURFACE: dict[str, tuple[type, str]] = {
    "Every model": (
        CountModel,
        "settings rules n_states state_types deciding budgets participant_rewards reset step",
    ),
    "`model.rules`": (ActionRules, "shape allowed consumption fallback resource_use"),
    "A tabular model": (TabularModel, "tables"),
    "`model.tables`": (
        Tables,
        "transitions rewards initial consumption budgets budgets_per_participant "
        "major_transitions major_initial platform_rewards platform_pair_rewards",
    ),
    "The taxi model": (
        TaxiModel,
        "n_zones durations distances base_rates fares request_rates expected_levels",
    ),
}
#: The exported classes of which only these members are public.
PARTLY_PUBLIC: dict[type, str] = {
    Scenario: "problem settings model with_settings",
    Noise: "from_seed",
}
#: Members of exported classes that only the platform calls.
INTERNAL = {"as_agent", "needs_training"}
#: For each family of problems, the scenarios on which to show the defaults of training.
EXAMPLES = {
    "tabular": ["mrp-exponential"],
    "taxi": ["nyc-midtown", "nyc-15", "nyc-manhattan"],
    "simulator": [str(DOCS.parent / "examples/charging.yaml")],
}
#: Marks a description that the code lacks, so that one run can report them all.
MISSING = "NO DESCRIPTION"

ESCAPED_BAR = r"\|"

Blocks = Iterator[str]


# Markdown


def prose(text: str) -> str:
    """Plain text with `code` in it, as one line of Markdown."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"--[a-z-]+", r"`\g<0>`", part) for part in parts[::2]]
    parts[::2] = [re.sub(r"([*<$]|(?<!\w)_)", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def described(text: str | None, what: str) -> str:
    return prose(text) if text else f"{MISSING}: {what}"


def paragraphs(text: str) -> Blocks:
    """A docstring as Markdown. Indented paragraphs, and those that Click marks, are verbatim."""
    for paragraph in filter(None, text.split("\n\n")):
        if paragraph.startswith(("\b", " ")):
            yield "```text\n" + inspect.cleandoc("\n" + paragraph.lstrip("\b")) + "\n```"
        else:
            yield prose(paragraph)


def code(values: Iterable[Any]) -> str:
    return ", ".join(f"`{value}`" for value in values)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', ESCAPED_BAR) for c in row)} |" for row in lines)


def shown(value: Any) -> str:
    """A value as one would write it in YAML. Empty for none."""
    if isinstance(value, BaseModel):
        value = value.model_dump()
    if value in (None, "", (), {}):
        return ""
    return code([value if isinstance(value, str) else json.dumps(value).replace('"', "")])


# Commands


def commands_page() -> Blocks:
    root: Any = typer.main.get_command(app)
    yield "# Commands"
    yield "Each exits with 0 when done, 2 on bad input and 1 on anything else."
    yield "[Outputs](outputs.md) explains what `--json` prints."
    yield table(["option", "meaning"], map(option_row, root.params))
    for name, command in root.commands.items():
        visible = [each for each in command.params if not each.hidden]
        needed = [each for each in visible if each.required or each.param_type_name == "argument"]
        words = [usage(each) if each.required else f"[{usage(each)}]" for each in needed]
        yield f"## {name}"
        yield f"```text\nrl-platform {name} {' '.join(words)} [OPTIONS]\n```"
        yield from paragraphs(command.help or described(None, name))
        yield table(["option", "meaning"], map(option_row, visible))


def usage(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    if parameter.is_flag:
        return parameter.opts[0]
    return f"{parameter.opts[0]} {parameter.metavar or 'VALUE'}"


def option_row(parameter: Any) -> list[str]:
    text, _, stated = (parameter.help or "").partition("[default: ")
    meaning = described(text, usage(parameter))
    if choices := parameter.type_descriptor.choices:
        meaning += f" One of {code(choices)}."
    default = prose(stated.removesuffix("]")) or shown(parameter.default)
    if default and parameter.default is not False:
        meaning += f" Default: {default}."
    return [code([usage(parameter)]), meaning]


# Python


def python_page() -> Blocks:
    yield "# Python"
    yield (
        "What is listed here stays compatible, and all else is internal. In shapes, B counts the "
        "episodes of a batch, S a participant's states, R the states in which it acts, A its "
        "actions, K the resources and M a city's zones. `rl_platform.__version__` is the release."
    )
    for module in MODULES:
        yield f"## {module.__name__}"
        yield from paragraphs(inspect.getdoc(module) or "")
        if module is rl_platform.gym:
            yield f"Ids: {code(name for name in gymnasium.registry if 'rl_platform' in name)}."
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            found = getattr(module, name)
            yield f"### {name}"
            if isinstance(found, type):
                yield from class_blocks(found, public_members(found))
            else:
                yield from function_blocks(name, found)
    yield "## scenario.model"
    yield "A [scenario](#scenario)'s model is the problem in count space. Treat it as read-only."
    for title, (kind, names) in MODEL_SURFACE.items():
        yield f"### {title}"
        yield from class_blocks(kind, names.split())


def public_members(kind: type) -> list[str]:
    if kind in PARTLY_PUBLIC:
        return PARTLY_PUBLIC[kind].split()
    # An override with no docstring is documented by the library that it comes from.
    inherited = {name for base in kind.__bases__ for name in dir(base)}
    bare = {name for name, member in vars(kind).items() if not member.__doc__} & inherited
    own = dict.fromkeys([*inspect.get_annotations(kind), *vars(kind)])
    return [name for name in own if not name.startswith("_") and name not in bare | INTERNAL]


def signature(name: str, function: Any) -> str:
    full = inspect.signature(function)
    parameters = [each for each in full.parameters.values() if each.name not in ("self", "cls")]
    text = re.sub(r"\b(?:[a-z_]+\.)+(?=\w)", "", str(full.replace(parameters=parameters)))
    text = re.sub(r"(?<=[:>] )(?:'(\w+)'|~_(\w+))", r"\1\2", text)  # 'State' and ~_Config
    if len(name + text) > 80:
        listed, result = text[1:].rsplit(")", 1)
        lines = re.split(r", (?=\*|\w+:)", listed)
        text = "(\n" + "".join(f"    {line},\n" for line in lines) + ")" + result
    return f"```python\n{name}{text}\n```"


def split_entries(docstring: str, names: Collection[str]) -> tuple[str, dict[str, str]]:
    """A docstring's prose, and its entries `name: text` or `name, name: text` by their names."""
    name = f"(?:{'|'.join(names) or '$^'})"
    start = re.compile(rf"(?:^|(?<=\.) )({name}(?:, {name})*): ", re.MULTILINE)
    texts = []
    entries: dict[str, str] = {}
    for paragraph in docstring.split("\n\n"):
        text, *rest = start.split(paragraph)
        texts.append(text.rstrip())
        entries |= dict(zip(rest[::2], rest[1::2], strict=True))
    return "\n\n".join(filter(None, texts)), entries


def function_blocks(name: str, function: Any) -> Blocks:
    docstring = inspect.getdoc(function) or described(None, function.__qualname__)
    text, entries = split_entries(docstring, inspect.signature(function).parameters)
    yield signature(name, function)
    yield from paragraphs(text)
    yield "\n".join(f"- {code(key.split(', '))}: {prose(entry)}" for key, entry in entries.items())


def class_blocks(kind: type, names: list[str]) -> Blocks:
    """An attribute is described by its `#:` comment, or by an entry in the class's docstring."""
    known = [*inspect.get_annotations(kind), *names]
    text, entries = split_entries(inspect.getdoc(kind) or described(None, kind.__name__), known)
    comments = ModuleAnalyzer.for_module(kind.__module__).find_attr_docs()
    about = {name: entry for key, entry in entries.items() for name in key.split(", ")}
    about |= {name: " ".join(c) for (owner, name), c in comments.items() if owner == kind.__name__}
    methods = [name for name in names if inspect.isroutine(getattr(kind, name, None))]
    rows = []
    for name in names:
        member = getattr(kind, name, None)
        if isinstance(member, property | cached_property):
            about[name] = inspect.getdoc(member) or ""
        if name in about or name not in methods:
            rows.append([f"`{name}`", described(about.get(name), f"{kind.__name__}.{name}")])
    if kind.__name__ in rl_platform.gym.__all__ or kind is rl_platform.TrainablePolicy:
        yield signature(kind.__name__, kind)
    yield from paragraphs(text)
    yield table(["attribute", "meaning"], rows) if rows else ""
    for name in methods:
        if name not in about:
            yield from function_blocks(f"{kind.__name__}.{name}", getattr(kind, name))


# Settings


def settings_page() -> Blocks:
    yield "# Settings"
    yield (
        "`--set KEY=VALUE`, `settings=` in Python and a sweep's `settings` and `grid` change those "
        "of the scenario, the training and the method."
    )
    yield "## Scenarios"
    yield (
        "A scenario file may set these beside its [data](inputs.md). `rl-platform describe NAME` "
        "shows a scenario's values."
    )
    yield "### Every problem"
    yield settings_table(ProblemSettings)
    for problem, kind in PROBLEMS.items():
        if changed := own_fields(kind.settings, ProblemSettings):
            yield f"### `problem: {problem}`"
            yield settings_table(kind.settings, changed)
    yield "### Types"
    yield "Each entry of `types` has these keys, and any in which [it differs](../guides/types.md)."
    yield settings_table(ParticipantType)
    yield "## Training"
    yield "Trained methods take these. Each method's [presets](#presets) change some defaults."
    yield settings_table(TrainingSettings)
    yield from method_settings()
    yield from presets()
    yield "## Sweep files"
    yield settings_table(Header)
    yield (
        "The keys below may also stand in each named part under `blocks`, and under `quick`, which "
        "`--quick` applies. [The guide](../guides/sweeps.md) has examples."
    )
    yield settings_table(Section)
    parts: dict[str, type[BaseModel]] = {
        "A variant in `methods`": Variant,
        "`evaluation`": EvaluationSettings,
        "`backtest`": BacktestSettings,
        "`search`": Search,
        "`search.asha`": Asha,
    }
    for title, part in parts.items():
        yield f"### {title}"
        yield settings_table(part)
    yield "## Site profiles"
    yield "`submit` reads these from `--profile`, and `--slurm KEY=VALUE` changes them."
    yield settings_table(Profile)


def setting_row(kind: type[BaseModel], name: str) -> list[str]:
    field = kind.model_fields[name]
    meaning = described(field.description, f"{kind.__name__}.{name}")
    # Some defaults are worked out from other input, and the description says how.
    required = field.is_required() and "default" not in meaning
    fixed = not field.is_required() and not field.default_factory
    default = shown(field.default) if fixed else "required" if required else ""
    return [f"`{name}`", meaning, allowed(field), default]


def allowed(field: FieldInfo) -> str:
    """A setting's choices, or its limits."""
    kinds = (field.annotation, *get_args(field.annotation))
    if choices := [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]:
        return code(choices)
    signs = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
    limits = [(sign, getattr(m, key, None)) for m in field.metadata for key, sign in signs.items()]
    return ", ".join(f"{sign}&nbsp;{limit:,.12g}" for sign, limit in limits if limit is not None)


def settings_table(kind: type[BaseModel], names: Iterable[str] = ()) -> str:
    rows = (setting_row(kind, name) for name in names or kind.model_fields)
    return table(["setting", "meaning", "values", "default"], rows)


def own_fields(kind: type[BaseModel], base: type[BaseModel]) -> list[str]:
    """The settings that `kind` adds to its `base`, or changes."""
    shared = [setting_row(base, name) for name in base.model_fields]
    return [name for name in kind.model_fields if setting_row(kind, name) not in shared]


def all_methods() -> dict[str, dict[str, Method]]:
    """By name, and then by family of problems."""
    found: dict[str, dict[str, Method]] = defaultdict(dict)
    for family, declared in FAMILIES.items():
        for name, method in declared.methods.items():
            found[name][family] = method
    return found


def method_settings() -> Blocks:
    """Each setting once, under the methods that take it."""
    takers: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name, by_family in all_methods().items():
        families = defaultdict(list)
        for family, method in by_family.items():
            for setting in method.settings.model_fields:
                families[tuple(setting_row(method.settings, setting))].append(family)
        for row, having in families.items():
            where = "" if len(having) == len(by_family) else f" ({', '.join(having)})"
            takers[row].append(f"`{name}`{where}")
    groups = defaultdict(list)
    for row, names in takers.items():
        groups[", ".join(names)].append(row)
    yield "## Methods"
    yield "A trained method's [presets](#presets) change some of these defaults."
    for title, rows in groups.items():
        yield f"### {title}"
        yield table(["setting", "meaning", "values", "default"], rows)


def presets() -> Blocks:
    yield "## Presets"
    yield (
        "The defaults that each trained method runs with, where they differ from those above. Some "
        "follow the problem's size, so they are shown for examples. A run's `run.json` has its own."
    )
    for family, declared in FAMILIES.items():
        scenarios = [load_scenario(name) for name in EXAMPLES.get(family, ())]
        same: dict[str, list[str]] = defaultdict(list)
        for name, method in declared.methods.items():
            if method.trained and scenarios:
                same[preset_table(name, scenarios)].append(name)
        for text, names in same.items():
            yield f"### {family.capitalize()} problems: {code(names)}"
            yield text


def preset_table(method: str, scenarios: Sequence[Scenario]) -> str:
    """One row for each preset, and for each scenario on which that preset differs."""
    rows = []
    for preset in get_args(TrainingSettings.model_fields["preset"].annotation):
        places = defaultdict(list)
        for scenario in scenarios:
            run = plan_run(scenario, method, changes={"preset": preset})
            values: dict[str, Any] = {"steps": run.steps}
            for part in filter(None, (run.training, run.agent)):
                values |= part.model_dump(exclude_defaults=True, exclude={"preset"})
            text = code(f"{key}={shown(value).strip('`')}" for key, value in values.items())
            places[text].append(scenario.name)
        rows += [[f"`{preset}`", code(names), text] for text, names in places.items()]
    return table(["preset", "on", "defaults"], rows)


# Methods


def methods_page() -> Blocks:
    yield "# Methods by problem"
    yield (
        "[Methods](../concepts/methods.md) says which to pick, and [Settings](settings.md#methods) "
        "what each takes. A trained method goes to `train`, and any other straight to `evaluate`."
    )
    for family, declared in FAMILIES.items():
        problems = [name for name, kind in PROBLEMS.items() if kind.family == family]
        yield f"## {family.capitalize()} problems"
        yield f"For {code(f'problem: {name}' for name in problems)}."
        rows = (
            [f"`{name}`", "yes" if method.trained else "no", described(method.summary, name)]
            for name, method in declared.methods.items()
        )
        yield table(["method", "trained", "summary"], rows)


PAGES = {
    "commands": commands_page,
    "python": python_page,
    "settings": settings_page,
    "methods": methods_page,
}


def main(check: bool) -> list[str]:
    """The faults: whatever has no description, and under `check` each page that is stale."""
    faults = []
    for name, blocks in PAGES.items():
        path = DOCS / "reference" / f"{name}.md"
        note = "<!-- Generated from the code by `make reference`. Do not edit. -->"
        text = "\n\n".join(filter(None, [note, *blocks()])) + "\n"
        faults += re.findall(rf"{MISSING}: [^|\n]*", text)
        if not check:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            faults.append(f"{path} is out of date: run `make reference`")
    return faults


if __name__ == "__main__":
    sys.exit("\n".join(main(check="--check" in sys.argv)) or 0)
