"""The module names of earlier releases, which still import.

Users type `--method policies.taxi.fluid:FluidPolicy`, and stored runs and sweeps hold frozen source
with the imports of its day. Whoever moves a module adds its old name here, and updates the rows
that pointed to it.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

#: `old module: new module`, or `old module:name` and `new module:name` for one name that went
#: somewhere else.
MOVED = {
    "envs.atomic": "envs.files.atomic",
    "envs.calibration": "envs.taxi.calibration",
    "envs.calibration.calibrate": "envs.taxi.calibration.calibrate",
    "envs.calibration.cells": "envs.files.cells",
    "envs.calibration.columns": "envs.taxi.calibration.columns",
    "envs.calibration.days": "envs.taxi.calibration.trips.coverage",
    "envs.calibration.demand": "envs.taxi.calibration.demand.estimate",
    "envs.calibration.download": "envs.taxi.calibration.trips.download",
    "envs.calibration.durations": "envs.taxi.calibration.travel.durations",
    "envs.calibration.ground": "envs.taxi.calibration.geography.footprints",
    "envs.calibration.held_out": "envs.taxi.calibration.demand.held_out",
    "envs.calibration.locator": "envs.taxi.calibration.geography.locator",
    "envs.calibration.od_tables": "envs.taxi.calibration.demand.from_od_tables",
    "envs.calibration.output": "envs.taxi.calibration.scenario_file",
    "envs.calibration.reading": "envs.taxi.calibration.trips.reading",
    "envs.calibration.recorded": "envs.taxi.calibration.recorded_days",
    "envs.calibration.rounding": "envs.taxi.calibration.trips.rounding",
    "envs.calibration.routes": "envs.taxi.calibration.travel.routes",
    "envs.calibration.scan": "envs.taxi.calibration.trips.scan",
    "envs.calibration.selection": "envs.taxi.calibration.selection",
    "envs.calibration.sources": "envs.taxi.calibration.trips.sources",
    "envs.calibration.spill": "envs.files.spill",
    "envs.calibration.tables": "envs.files.tables",
    "envs.calibration.tally": "envs.taxi.calibration.sparse_counts",
    "envs.calibration.times": "envs.files.times",
    "envs.calibration.travel_times": "envs.taxi.calibration.travel.travel_times",
    "envs.calibration.trips": "envs.taxi.calibration.demand.from_trips",
    "envs.calibration.twins": "envs.taxi.calibration.trips.duplicates",
    "envs.calibration.variation": "envs.taxi.calibration.demand.variation",
    "envs.calibration.zone_files": "envs.taxi.calibration.geography.map_files",
    "envs.calibration.zone_shapes": "envs.taxi.calibration.geography.features",
    "envs.calibration.zones": "envs.taxi.calibration.geography.zone_map",
    "envs.class_source": "envs.user_code.class_source",
    "envs.contract": "envs.scenarios.contract",
    "envs.disaggregation": "envs.fairness.disaggregation",
    "envs.documents": "envs.files.documents",
    "envs.encodings": "envs.files.encodings",
    "envs.episodes": "envs.core.episodes",
    "envs.fairness": "envs.fairness.measures",
    "envs.formats": "envs.files.formats",
    "envs.gym": "envs.scenarios.gym",
    "envs.model": "envs.core.model",
    "envs.participant_types": "envs.core.participant_types",
    "envs.problem_module": "envs.user_code.problem_module",
    "envs.ranges": "envs.core.ranges",
    "envs.rules": "envs.core.rules",
    "envs.scenario": "envs.scenarios.scenario",
    "envs.settings": "envs.core.settings",
    "envs.traces": "envs.core.traces",
    "envs.user_code": "envs.user_code.code",
    "envs.welfare": "envs.fairness.welfare",
    "envs.words": "envs.core.words",
    "policies.agents.graph_settings": "policies.agents.settings",
    "policies.agents.paper_settings": "policies.agents.settings",
    "policies.allocation": "policies.sampler.allocation",
    "policies.balancing": "policies.welfare.mixture",
    "policies.base": "policies.core.policy",
    "policies.bounds": "policies.core.bounds",
    "policies.cache": "policies.core.cache",
    "policies.checked": "policies.core.checked",
    "policies.cutting_planes": "policies.welfare.cutting_planes",
    "policies.deterministic": "policies.core.policy",
    "policies.dual_weights": "policies.welfare.dual_ascent",
    "policies.gym": "policies.sampler.box_actions",
    "policies.linear_program": "policies.core.linear_program",
    "policies.method": "policies.core.method",
    "policies.method:prepared": "policies.problems:prepared",
    "policies.methods": "policies.registry",
    "policies.parameters": "policies.sampler.parameters",
    "policies.presets": "policies.core.presets",
    "policies.rollout": "policies.core.rollout",
    "policies.simulator.methods": "policies.simulator.declaration",
    "policies.storage": "policies.agents.storage",
    "policies.tabular.direct": "policies.tabular.agents.direct",
    "policies.tabular.fluid": "policies.tabular.control.fluid",
    "policies.tabular.fluid:FluidPolicy": "policies.tabular.control.fluid:fluid_policy",
    "policies.tabular.heuristics": "policies.tabular.control.heuristics",
    "policies.tabular.heuristics:myopic": "policies.tabular.control.heuristics:Myopic",
    "policies.tabular.heuristics:oldest_first": "policies.tabular.control.heuristics:OldestFirst",
    "policies.tabular.knapsack": "policies.tabular.control.knapsack",
    "policies.tabular.methods": "policies.tabular.declaration",
    "policies.tabular.prior": "policies.tabular.agents.prior",
    "policies.tabular.settings": "policies.tabular.agents.settings",
    "policies.tabular.vanilla": "policies.tabular.agents.vanilla",
    "policies.tabular.whittle": "policies.tabular.control.whittle",
    "policies.tabular.whittle:WhittlePolicy": "policies.tabular.control.whittle:whittle_policy",
    "policies.taxi.agent.zones": "policies.taxi.agent.zone_agent",
    "policies.taxi.alp": "policies.taxi.baselines.alp",
    "policies.taxi.assignment": "policies.taxi.baselines.assignment",
    "policies.taxi.bounds": "policies.taxi.relaxation.bounds",
    "policies.taxi.chance": "policies.taxi.relaxation.chance",
    "policies.taxi.chance.certificate": "policies.taxi.relaxation.chance.certificate",
    "policies.taxi.chance.crowding": "policies.taxi.relaxation.chance.crowding",
    "policies.taxi.chance.estimate": "policies.taxi.relaxation.chance.estimate",
    "policies.taxi.chance.opening": "policies.taxi.relaxation.chance.first_step",
    "policies.taxi.chance.plan": "policies.taxi.relaxation.chance.zone_values",
    "policies.taxi.chance.search": "policies.taxi.relaxation.chance.search",
    "policies.taxi.dispatch": "policies.taxi.control.dispatch",
    "policies.taxi.dispatch:serve_best": "policies.taxi.matching:serve_best",
    "policies.taxi.dual": "policies.taxi.relaxation.fluid.newton",
    "policies.taxi.fair_weights": "policies.taxi.relaxation.welfare_multipliers",
    "policies.taxi.fluid": "policies.taxi.planners.fluid",
    "policies.taxi.greedy": "policies.taxi.baselines.greedy",
    "policies.taxi.hessian": "policies.taxi.relaxation.fluid.hessian",
    "policies.taxi.kinds_of_day": "policies.taxi.relaxation.demand_classes",
    "policies.taxi.market": "policies.taxi.relaxation.market",
    "policies.taxi.methods": "policies.taxi.declaration",
    "policies.taxi.mpc": "policies.taxi.planners.mpc",
    "policies.taxi.outlook": "policies.taxi.control.feedback",
    "policies.taxi.outlook:Outlook": "policies.taxi.control.feedback:Valuation",
    "policies.taxi.outlook:OutlookPolicy": "policies.taxi.control.feedback:FeedbackPolicy",
    "policies.taxi.outlook:near_worth": "policies.taxi.control.feedback:near_term_values",
    "policies.taxi.plan": "policies.taxi.relaxation.fluid.optimum",
    "policies.taxi.plan:PlanTable": "policies.taxi.planners.fluid:FluidPlans",
    "policies.taxi.planner": "policies.taxi.planners.planner",
    "policies.taxi.plans": "policies.taxi.planners.plan_table",
    "policies.taxi.plans:AnyFleet": "policies.taxi.compatibility:AnyFleet",
    "policies.taxi.plans:Rows": "policies.taxi.planners.plan_table:Planned",
    "policies.taxi.presets": "policies.taxi.paper_defaults",
    "policies.taxi.pricing": "policies.taxi.control.pricing",
    "policies.taxi.settings": "policies.taxi.planners.settings",
    "policies.taxi.static": "policies.taxi.baselines.static",
    "policies.taxi.surplus": "policies.taxi.relaxation.fluid.dual",
    "policies.taxi.type_weights": "policies.taxi.planners.weight_tuning",
    "policies.taxi.waiting": "policies.taxi.control.waiting",
    "policies.welfare_program": "policies.welfare.program",
    "tuning.checkpoints": "tuning.runs.checkpoints",
    "tuning.locks": "envs.files.locks",
    "tuning.ppo.stock": "tuning.ppo.builtin",
    "tuning.run": "tuning.trainer.run",
    "tuning.run_folder": "tuning.runs.folder",
    "tuning.run_spec": "tuning.runs.spec",
    "tuning.settings": "tuning.runs.settings",
    "tuning.sweeps.asha": "tuning.sweeps.running.asha",
    "tuning.sweeps.backtests": "tuning.sweeps.planning.backtests",
    "tuning.sweeps.costs": "tuning.sweeps.planning.costs",
    "tuning.sweeps.deaths": "tuning.sweeps.running.crash_counts",
    "tuning.sweeps.definition": "tuning.sweeps.planning.definition",
    "tuning.sweeps.driver": "tuning.sweeps.running.driver",
    "tuning.sweeps.folder": "tuning.sweeps.store.folder",
    "tuning.sweeps.freezing": "tuning.sweeps.planning.freezing",
    "tuning.sweeps.frozen_runs": "tuning.sweeps.store.frozen_runs",
    "tuning.sweeps.gauges": "tuning.sweeps.running.gauges",
    "tuning.sweeps.plan": "tuning.sweeps.planning.plan",
    "tuning.sweeps.pooling": "tuning.sweeps.results.statistics",
    "tuning.sweeps.search_space": "tuning.sweeps.planning.search_space",
    "tuning.sweeps.searches": "tuning.sweeps.store.searches",
    "tuning.sweeps.summary": "tuning.sweeps.results.summary",
    "tuning.sweeps.trainable": "tuning.sweeps.running.trainable",
    "tuning.sweeps.trial": "tuning.sweeps.store.trial",
    "tuning.sweeps.worker": "tuning.sweeps.running.worker",
    "tuning.sweeps.yardsticks": "tuning.sweeps.results.reference_values",
    "tuning.training": "tuning.trainer.loop",
    "tuning.validation": "tuning.evaluation.validation",
    "tuning.welfare.choice": "policies.welfare.selection",
}


class _OldNames(MetaPathFinder, Loader):
    """Gives each old name a module that looks its attributes up in their new places."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        # An old module's name may now be a package's, which must go on working as one.
        if (package := PathFinder.find_spec(name, path)) and package.origin:
            package.loader, package.loader_state = self, package.loader
            return package
        return ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ and (package_loader := module.__spec__.loader_state):
            package_loader.exec_module(module)
        vars(module)["__getattr__"] = partial(_moved_attribute, module.__name__)


def _moved_attribute(module: str, name: str) -> Any:
    if name == "__all__":  # `from module import *` asks for this.
        return [key for key in vars(import_module(MOVED[module])) if not key.startswith("_")]
    if name.startswith("__"):
        raise AttributeError(name)
    place, _, new_name = MOVED.get(f"{module}:{name}", MOVED[module]).partition(":")
    return getattr(import_module(place), new_name or name)


def keep_old_names() -> None:
    sys.meta_path.insert(0, _OldNames())
