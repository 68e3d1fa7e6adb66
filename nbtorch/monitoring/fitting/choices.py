"""From a monitor's settings to its parts. What the user leaves open, the model chooses."""

from collections.abc import Mapping
from typing import Any

from nbtorch.detection.limits.base import Limit
from nbtorch.detection.observer import Observer
from nbtorch.detection.region import ConfidenceRegion
from nbtorch.detection.rules import Persistence
from nbtorch.detection.statistics.base import Statistic
from nbtorch.errors import ConfigError, warn
from nbtorch.models.base import NormalModel
from nbtorch.models.pretrained import as_model_of_normal
from nbtorch.models.two_views.model import TwoViews
from nbtorch.monitoring.fitting.columns import Columns
from nbtorch.monitoring.sensitivity import judged
from nbtorch.parts import resolve


def unfitted_parts(
    settings: Mapping[str, Any], columns: Columns, separate_runs: int = 1
) -> tuple[Observer, Limit, Persistence]:
    """The observer, limit rule and persistence rule for a monitor's `settings`."""
    model = resolve(NormalModel, as_model_of_normal(settings["model"]) or TwoViews(), "model")
    chosen = settings["statistics"] or model.statistics_for(separate_runs)
    chosen = chosen if isinstance(chosen, list | tuple) else [chosen]
    statistics = [resolve(Statistic, choice, "statistics") for choice in chosen]
    limit = resolve(Limit, settings["limit"] or model.default_limit, "limit")
    rule = Persistence(*model.default_rule) if settings["rule"] is None else persistence(settings["rule"])
    deadbands = _deadbands(settings["deadband"] or {}, columns)
    if deadbands and not any(statistic.has_deadband for statistic in statistics):
        warn("None of the statistics has deadbands, so they are ignored. Set statistics=tracking.")
    return Observer(model, statistics, _region(settings["region"], model, columns), deadbands), limit, rule


def persistence(rule: Persistence | Mapping[str, int] | int) -> Persistence:
    """The rule that a setting stands for."""
    return Persistence(rule) if isinstance(rule, int) else resolve(Persistence, rule, "rule")


def _deadbands(given: Mapping[str, float], columns: Columns) -> dict[int, float]:
    """The deadbands, by the position of the feature. Those that are `given` prevail over the sheet's."""
    sheet = columns.sheet
    sizes = {at: size for at, name in enumerate(columns.sensors) if (size := sheet[name].deadband)}
    sizes |= dict(zip(judged("deadband", list(given), columns.sensors), given.values(), strict=True))
    return {feature: size for at, size in sizes.items() for feature in columns.features_of([at])}


def _region(choice: Any, model: NormalModel, columns: Columns) -> ConfidenceRegion | None:
    if choice == "auto":
        # A mode needs no density: it is known if training saw it.
        if not (set(columns.inputs) - set(columns.modes) or model.needs_region):
            return None
        return ConfidenceRegion(variance="none" if model.extrapolates else "likelihood")
    if choice is not None and not (columns.inputs or model.needs_region):
        raise ConfigError("A confidence region needs operating conditions. Name them in inputs.")
    return None if choice is None else resolve(ConfidenceRegion, choice, "region")
