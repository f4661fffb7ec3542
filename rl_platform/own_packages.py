"""Our top-level packages have common names, so a user's own `envs` can hide ours."""

import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

PACKAGES = ("envs", "policies", "tuning", "cluster")
ROOT = Path(__file__).resolve().parent.parent


def check_not_hidden() -> None:
    """Raise an `ImportError` that names whatever would be imported in place of one of ours."""
    for name in PACKAGES:
        spec = find_spec(name)
        if spec is None:
            continue
        found = Path(next(iter(spec.submodule_search_locations or [spec.origin or name])))
        if found.resolve() != (ROOT / name).resolve():
            raise ImportError(
                f"{found} hides rl-platform's own package '{name}' ({ROOT / name}). Rename it, or "
                "run your script from another folder. The rl-platform command is not affected.",
                name=name,
            )


def load_first() -> None:
    """Import our packages from beside this one, whatever comes earlier on the path."""
    for name in PACKAGES:
        spec = PathFinder.find_spec(name, [str(ROOT)])
        if name not in sys.modules and spec and spec.loader:
            sys.modules[name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
