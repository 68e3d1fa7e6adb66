"""Modules that have moved since a release still import under their released paths.

Users' programs and the `_target_` entries of a stored `config.yaml` name them.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_DATASETS = ("infrared", "series", "simulators", "state_dependent", "synthetic", "tennessee_eastman")
_APPROXIMATORS = ("grnn", "linear", "mlp", "prbfn", "radial", "rbfn")
_OPERATIONS = ("adaptation", "evaluation", "export", "fleet", "live", "patterns", "plant")

_MOVED_IN_1_1 = {
    **{f"data.{name}": f"datasets.{name}" for name in _DATASETS},
    **{f"models.{name}": f"models.approximators.{name}" for name in _APPROXIMATORS},
    **{name: f"operations.{name}" for name in _OPERATIONS},
    **{name: f"monitoring.{name}" for name in ("monitor", "result", "stream")},
    "cli.detect_monitor": "cli.detect",
    "cli.detect_plant": "cli.detect",
    "cli.scoring": "cli.detect",
    "cli.train_monitor": "cli.train",
    "cli.train_plant": "cli.train",
    "data.autocorrelation": "numerics.autocorrelation",
    "data.dataset": "datasets.base",
    "data.gaussian": "numerics.gaussian",
    "data.reading": "reading",
    "data.reading.account": "reading.read_report",
    "data.reading.census": "reading.column_profile",
    "data.reading.limits": "reading.capacity",
    "detection.band_limits": "detection.limits.band",
    "detection.calibration": "detection.limits.cross_validated",
    "detection.density": "models.density",
    "detection.normal_behaviour": "models.normal_behaviour",
    "dynamics": "models.dynamic",
    "forecaster": "forecasting.forecaster",
    "identify": "identification",
    "identify.ladder": "identification.structure_search",
    "kernels": "numerics.kernels",
    "models.two_views.familiarity": "models.two_views.version_1.familiarity",
    "models.two_views.history": "models.two_views.version_1.history",
    "models.two_views.record": "models.two_views.folds",
    "models.two_views.views": "models.two_views.selection",
}

_MOVED_SINCE_1_1 = {
    "cli.accept": "cli.commands.accept",
    "cli.adapt": "cli.commands.adapt",
    "cli.calibrate": "cli.commands.calibrate",
    "cli.detect": "cli.commands.detect",
    "cli.evaluate": "cli.commands.evaluate",
    "cli.export": "cli.commands.export",
    "cli.fleet": "cli.commands.fleet",
    "cli.forecast": "cli.commands.forecast",
    "cli.identify": "cli.commands.identify",
    "cli.inspect": "cli.commands.inspect",
    "cli.label": "cli.commands.label",
    "cli.train": "cli.commands.train",
    "cli.train_forecaster": "cli.training.forecaster",
    "cli.training_folder": "cli.training.folder",
    "cli.training_report": "cli.training.report",
    "cli.watch": "cli.commands.watch",
    "data.angles": "signals.angles",
    "data.blocks": "results.blocks",
    "data.findings": "results.component_states",
    "data.interpolation": "signals.interpolation",
    "data.modes": "signals.modes",
    "data.scored": "results.scored",
    "data.sensor_facts": "results.sensor_facts",
    "detection.batch_profile": "signals.batch_profile",
    "detection.diagnosis": "diagnosis.diagnoser",
    "detection.evidence": "diagnosis.evidence",
    "detection.finding_tracker": "diagnosis.finding_tracker",
    "detection.instruments": "diagnosis.instruments",
    "detection.isolation": "diagnosis.isolation",
    "detection.limits.screening": "detection.limits.censoring",
    "detection.onset": "diagnosis.onset",
    "detection.running": "signals.running",
    "detection.signals": "signals.features",
    "detection.statistics.bank": "detection.statistics.control_charts.bank",
    "detection.statistics.charts": "detection.statistics.control_charts.charts",
    "detection.statistics.design": "detection.statistics.control_charts.design",
    "detection.statistics.growth_fusion": "detection.statistics.windows.growth_fusion",
    "detection.statistics.recursion": "detection.statistics.control_charts.recursion",
    "detection.statistics.window": "detection.statistics.windows.detectors",
    "detection.statistics.window_shapes": "detection.statistics.windows.shapes",
    "forecasting.blend.contest": "forecasting.blend.cross_validation",
    "forecasting.screening": "forecasting.wild_readings",
    "models.two_views.version_1": "compat.dense_two_views",
    "models.two_views.version_1.explain": "compat.dense_two_views.model",
    "models.two_views.version_1.familiarity": "compat.dense_two_views.familiarity",
    "models.two_views.version_1.history": "compat.dense_two_views.history",
    "monitoring.baseline": "monitoring.fitting.healthy_facts",
    "monitoring.batches": "signals.batches",
    "monitoring.choices": "monitoring.fitting.choices",
    "monitoring.columns": "monitoring.fitting.columns",
    "monitoring.fit_record": "monitoring.fitting.fit_record",
    "monitoring.healthy_rows": "monitoring.fitting.healthy_rows",
    "reading.arrangement": "reading.assembly.arrangement",
    "reading.cell_units": "reading.values.cell_units",
    "reading.column_profile": "reading.assembly.column_profile",
    "reading.database": "reading.sources.database",
    "reading.dates": "reading.times.dates",
    "reading.decoding": "reading.sources.decoding",
    "reading.dialect": "reading.layout.dialect",
    "reading.formats": "reading.sources.formats",
    "reading.gathering": "reading.assembly.gathering",
    "reading.header": "reading.layout.header",
    "reading.labview": "reading.sources.labview",
    "reading.meaning": "signals",
    "reading.meaning.holding": "reading.assembly.holding",
    "reading.meaning.interpretation": "reading.assembly.interpretation",
    "reading.meaning.kinds": "signals.kinds",
    "reading.meaning.periods": "reading.times.periods",
    "reading.numbers": "reading.values.numbers",
    "reading.origins": "reading.sources.origins",
    "reading.quality": "reading.values.quality",
    "reading.records": "reading.sources.records",
    "reading.roles": "reading.layout.roles",
    "reading.rows": "reading.layout.rows",
    "reading.sampling": "reading.times.sampling",
    "reading.spelling": "reading.values.spelling",
    "reading.stretches": "reading.assembly.stretches",
    "reading.tally": "reading.values.tally",
    "reading.time_columns": "reading.times.time_columns",
    "reading.time_of_day": "reading.times.time_of_day",
    "reading.timeline": "reading.times.timeline",
    "reading.units": "signals.units",
    "reading.vocabulary": "signals.vocabulary",
    "reading.workbooks": "reading.sources.workbooks",
    "released_paths": "compat.released_paths",
    "report.band": "report.figures.band",
    "report.cells": "report.figures.cells",
    "report.control_charts": "report.figures.control_charts",
    "report.shown_figure": "report.figures.shown_figure",
}

MOVED = _MOVED_IN_1_1 | _MOVED_SINCE_1_1
"""From a released path under `nbtorch` to the next one. A package takes its modules with it."""

SPLIT = {
    "detection.symptoms": ("diagnosis.symptoms", "results.symptoms", "diagnosis.deviation"),
    "detection.ranking": ("diagnosis.ranking", "wording.tables"),
    "detection.advisories": ("diagnosis.advisories", "results.advisories"),
    "detection.events": ("diagnosis.events", "results.events", "wording.tables"),
    "data.wording": ("wording.numbers", "data.runs"),
    "reading.meaning.sheet": ("signals.sheet", "reading.sheet_file"),
}
"""Released modules whose names are now spread over several."""


def present_path(released: str) -> str | None:
    """Where the module `released` is now, or None if it has not moved. It may have moved more than once."""
    path = released.removeprefix("nbtorch.")
    if path in SPLIT:
        return f"nbtorch.{SPLIT[path][0]}"
    for old in sorted(MOVED, key=len, reverse=True):
        if f"{path}.".startswith(f"{old}."):
            moved = f"nbtorch.{MOVED[old]}{path.removeprefix(old)}"
            return present_path(moved) or moved
    return None


class ReleasedPaths(MetaPathFinder, Loader):
    """Makes a released path a second name of the same module, so that each class exists once."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_released = name.startswith("nbtorch.") and present_path(name) is not None
        return ModuleSpec(name, self) if is_released else None

    def exec_module(self, module: ModuleType) -> None:
        successors = SPLIT.get(module.__name__.removeprefix("nbtorch."))
        if successors is None:
            sys.modules[module.__name__] = importlib.import_module(str(present_path(module.__name__)))
            return
        module.__doc__ = f"A released path. Its names are now in {', '.join(successors)}."
        for successor in reversed(successors):
            names = vars(importlib.import_module(f"nbtorch.{successor}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
