"""Released module paths that have moved, and the import hook that keeps them working, pickles included."""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "baselines.credit": "baselines.training.difference_reward",
    "baselines.oracle": "baselines.oracle.controller",
    "baselines.oracle_flow": "baselines.oracle.flow",
    "baselines.oracle_program": "baselines.oracle.program",
    "baselines.oracle_program:Fleet": "baselines.oracle.program:Capability",
    "baselines.oracle_search": "baselines.oracle.search",
    "baselines.training": "baselines.training.trainer",
    "baselines.training_envs": "baselines.training.envs",
    "envs.base_case": "envs.comms.base_case",
    "envs.comms.draws": "envs.comms.random_numbers",
    "envs.comms.extremes": "envs.comms.packed_extremes",
    "envs.comms.mail": "envs.comms.buffers",
    "envs.comms.mail:Wiring": "envs.comms.buffers:LinkArrays",
    "envs.comms.mail:Mail": "envs.comms.buffers:Buffers",
    "envs.comms.mail:Desk": "envs.comms.buffers:Scratch",
    "envs.comms.meters": "envs.comms.sensing",
    "envs.comms.meters:Watch": "envs.comms.sensing:WatchedNodes",
    "envs.compiled.blocks": "envs.compiled.episode_blocks",
    "envs.compiled.calls": "envs.compiled.bound_kernel",
    "envs.compiled.crew": "envs.compiled.thread_pool",
    "envs.compiled.crew:Crew": "envs.compiled.thread_pool:SpinningPool",
    "envs.compiled.lanes": "envs.compiled.simd_arrays",
    "envs.compiled.views": "envs.compiled.simd_views",
    "envs.compiled.views:View": "envs.compiled.simd_views:LaneView",
    "envs.grid.arrays": "envs.arrays",
    "envs.grid.batched": "envs.grid.engines.batched",
    "envs.grid.batched.convergence": "envs.grid.engines.batched.convergence",
    "envs.grid.batched.curves": "envs.grid.engines.batched.load_models",
    "envs.grid.batched.elements": "envs.grid.engines.batched.equations",
    "envs.grid.batched.elements:Elements": "envs.grid.engines.batched.equations:Equations",
    "envs.grid.batched.engine": "envs.grid.engines.batched.engine",
    "envs.grid.batched.factor": "envs.grid.engines.batched.sparse_lu",
    "envs.grid.batched.iteration": "envs.grid.engines.batched.iteration",
    "envs.grid.batched.model": "envs.grid.engines.batched.model",
    "envs.grid.batched.rough": "envs.grid.engines.batched.float32_start",
    "envs.grid.batched.rough:Rough": "envs.grid.engines.batched.float32_start:Float32Start",
    "envs.grid.batched.solver": "envs.grid.engines.batched.solver",
    "envs.grid.census": "envs.grid.parsing.size_estimate",
    "envs.grid.context": "envs.grid.opendss.context",
    "envs.grid.coordinates": "envs.grid.parsing.coordinates",
    "envs.grid.design": "envs.grid.synthetic.design",
    "envs.grid.devices": "envs.grid.extraction.loads_and_pv",
    "envs.grid.draft": "envs.grid.parsing.pending_script",
    "envs.grid.draft:Draft": "envs.grid.parsing.pending_script:PendingScript",
    "envs.grid.elements": "envs.grid.parsing.inline_properties",
    "envs.grid.elements:Elements": "envs.grid.parsing.inline_properties:InlineProperties",
    "envs.grid.elimination": "envs.grid.sparse_inverse",
    "envs.grid.equipment": "envs.grid.synthetic.equipment",
    "envs.grid.errors": "envs.errors",
    "envs.grid.export": "envs.grid.engines.reference.export",
    "envs.grid.extraction": "envs.grid.extraction.elements",
    "envs.grid.feeder": "envs.grid.extraction.feeder",
    "envs.grid.feeder:Feeder": "envs.grid.extraction.feeder:SettledFeeder",
    "envs.grid.files": "envs.grid.parsing.files",
    "envs.grid.generator": "envs.grid.synthetic.generator",
    "envs.grid.interpreter": "envs.grid.parsing.interpreter",
    "envs.grid.layout": "envs.grid.extraction.map_positions",
    "envs.grid.lexer": "envs.grid.parsing.lexer",
    "envs.grid.metro": "envs.grid.synthetic.metro",
    "envs.grid.opendss_controls": "envs.grid.engines.reference.controls",
    "envs.grid.opendss_engine": "envs.grid.engines.reference.engine",
    "envs.grid.opendss_flow": "envs.grid.engines.reference.power_flow",
    "envs.grid.opendss_kernels": "envs.grid.engines.reference.kernels",
    "envs.grid.opendss_threads": "envs.grid.opendss.thread_workaround",
    "envs.grid.planning": "envs.grid.synthetic.sizing",
    "envs.grid.planning:Plan": "envs.grid.synthetic.sizing:Sizing",
    "envs.grid.ports": "envs.grid.extraction.ports",
    "envs.grid.reader": "envs.grid.parsing.reader",
    "envs.grid.settling": "envs.grid.extraction.settling",
    "envs.grid.streets": "envs.grid.synthetic.streets",
    "envs.grid.topology": "envs.grid.extraction.topology",
    "envs.grid.wiring": "envs.grid.extraction.conductors",
    "envs.grid.wiring:Wiring": "envs.grid.extraction.conductors:Conductors",
    "envs.interface": "envs.spaces",
    "envs.names": "envs.suggestions",
    "envs.observation": "envs.observation.observer",
    "envs.paths": "envs.observation.shared_impedance",
    "envs.rows": "envs.observation.kernel",
    "envs.rows:Knowledge": "envs.observation.kernel:AgentConstants",
    "envs.scenarios.profiles.csv_cells": "envs.scenarios.profiles.reading.csv_cells",
    "envs.scenarios.profiles.csv_series": "envs.scenarios.profiles.reading.csv_series",
    "envs.scenarios.profiles.csv_times": "envs.scenarios.profiles.reading.csv_times",
    "envs.scenarios.profiles.series": "envs.scenarios.profiles.clock",
    "envs.scenarios.profiles.settings": "envs.scenarios.profiles.reading.source",
    "envs.scenarios.validation": "envs.scenarios.scenario",
    "envs.sizes": "envs.size_limits",
    "experiments.benchmark": "experiments.benchmark.schedule",
    "experiments.benchmark:Plan": "experiments.benchmark.schedule:Schedule",
    "experiments.cells": "experiments.benchmark.episode_job",
    "experiments.comparison_plots": "experiments.reporting.comparison_plots",
    "experiments.evaluation": "experiments.episodes.batch_evaluation",
    "experiments.events": "experiments.records.tensorboard",
    "experiments.inspection": "experiments.inspection.summary",
    "experiments.leaderboard": "experiments.benchmark.leaderboard",
    "experiments.leaderboard:Column": "experiments.benchmark.leaderboard:TableColumn",
    "experiments.metrics": "experiments.episodes.metrics",
    "experiments.plots": "experiments.reporting.plots",
    "experiments.policies": "experiments.episodes.find_controller",
    "experiments.policies:Policy": "experiments.episodes.find_controller:ControlFunction",
    "experiments.records": "experiments.records.episode_record",
    "experiments.report": "experiments.reporting.report",
    "experiments.rerun": "experiments.records.rerun",
    "experiments.scenario_template": "experiments.inspection.scenario_template",
    "experiments.seed_study": "experiments.training.seed_study",
    "experiments.storage": "experiments.records.atomic_files",
    "experiments.training": "experiments.training.training_run",
    "experiments.trajectory": "experiments.episodes.trajectory",
    "experiments.user_code": "experiments.episodes.user_code",
    "experiments.workers": "experiments.benchmark.workers",
}
"""Where a module's names are now, below ``feedergym``. ``module:name`` is a name that went its own way.

A module that is listed and still exists ends with ``__getattr__ = forwarding(__name__)``.
"""

_ROOT = "feedergym."


def forwarding(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that still exists, for the names that have left it."""

    def forward(name: str) -> Any:
        value = _look_up(module, name)
        warnings.warn(
            f"{module}.{name} has moved to {'.'.join(_place(module, name))}.", DeprecationWarning, 2
        )
        return value

    return forward


def renamed(name: str) -> Any:
    """A property that stands in a class for an attribute that is now called `name`."""

    def forward(self: Any) -> Any:
        warnings.warn(f"This attribute has moved to {type(self).__name__}.{name}.", DeprecationWarning, 2)
        return getattr(self, name)

    return property(forward)


def _place(module: str, name: str) -> tuple[str, str]:
    """The module that holds an old name now, and what it calls it."""
    old = module.removeprefix(_ROOT)
    new, _, name_now = MOVED.get(f"{old}:{name}", MOVED.get(old, old)).partition(":")
    return _ROOT + new, name_now or name


def _look_up(module: str, name: str) -> Any:
    # ``from package import submodule`` asks for an attribute before it imports anything.
    submodule = "__path__" in vars(sys.modules[module]) and importlib.util.find_spec(f"{module}.{name}")
    if not (submodule or name.startswith("__")):
        home, name_now = _place(module, name)
        if name_now in (names := vars(importlib.import_module(home))):
            return names[name_now]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class Importer:
    """Python's last resort for an import: an old path gives a module that looks its names up in the new."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> ModuleSpec | None:
        old = name.removeprefix(_ROOT)
        if old == name or old not in MOVED:
            return None
        package = any(other.startswith(f"{old}.") for other in MOVED)
        return ModuleSpec(name, Importer(), is_package=package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default one."""

    def exec_module(self, module: ModuleType) -> None:
        old, new = module.__name__, _place(module.__name__, "")[0]
        warnings.warn(f"{old} has moved to {new}.", DeprecationWarning, stacklevel=2)
        public = [name for name in vars(importlib.import_module(new)) if not name.startswith("_")]
        vars(module).update(__all__=public, __getattr__=partial(_look_up, old))


sys.meta_path.append(Importer)
