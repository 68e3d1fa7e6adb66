"""What events and reports are told of a monitor, in plain values, so that they need know no model."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from nbtorch.detection.observer import Observer


def about_monitor(
    summary: dict[str, Any], observer: Observer, baseline: dict[str, Any] | None, muted: Sequence[str] = ()
) -> dict[str, Any]:
    """The summary, with `baseline`, `precision`, `region`, `judges_unknown`, `can_accept` and `muted`.

    Of a monitor saved before baselines were kept, the baseline holds only each sensor's usual error.
    """
    columns = {name: dict(facts) for name, facts in (baseline or {}).get("columns", {}).items()}
    for name, error in zip(observer.sensors_, observer.deviation_.tolist(), strict=True):
        columns.setdefault(name, {}).setdefault("error", error)
    for statistic in observer.statistics_:
        if (levels := statistic.accepted_levels()) is not None:
            for name, level in zip(observer.sensors_, levels.tolist(), strict=True):
                if level:
                    columns[name]["accepted"] = level
    precision = (baseline or {}).get("precision")
    return summary | {
        "baseline": columns,
        "precision": None if precision is None else precision.tolist(),
        "region": _region(observer, summary["inputs"]),
        "judges_unknown": observer.model_.extrapolates,
        "can_accept": bool(observer.accepting),
        "muted": list(muted),
    }


def as_one(relations: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What is known of a plant's relations, as if one monitor judged all their sensors."""
    sensors = list(dict.fromkeys(name for own in relations for name in own["sensors"]))
    baseline = {name: facts for own in relations for name, facts in own["baseline"].items()}
    # Of a sensor that several relations judge, the plant gives the first's expected value.
    baseline |= {name: own["baseline"][name] for own in relations[::-1] for name in own["sensors"]}
    return {
        "sensors": sensors,
        "inputs": list(dict.fromkeys(n for own in relations for n in own["inputs"] if n not in sensors)),
        "statistics": [],
        "limits": {"score": 1.0},
        "baseline": baseline,
        "sheet": {name: facts for own in relations for name, facts in own.get("sheet", {}).items()},
        **{key: relations[0][key] for key in ("period_seconds", "muted")},
    }


@torch.no_grad()
def _region(observer: Observer, inputs: list[str]) -> dict[str, Any] | None:
    """The confidence region as a mixture of Gaussian units, in the columns' own units."""
    if observer.region_ is None:
        return None
    density = observer.region_.density_
    model = observer.model_
    owner: Any = getattr(model, "predictor_", model)
    regressors = getattr(owner, "regressors_", None)
    scaler = density.scaler_
    network = density.network_
    centres = scaler.inverse(network.centres_.double())
    widths = scaler.scale_ / (2**0.5 * network.scales())
    names = inputs
    if regressors is not None and (terms := [term for term in regressors.terms if term[0] != "error"]):
        # A dynamic model's conditions are its regressors, which it has standardised already.
        channels = regressors.channels[: len(terms)]
        names = [name for _, name, _ in terms]
        scale = owner.scaler_.scale_[channels]
        centres = centres * scale + owner.scaler_.offset_[channels]
        widths = widths * scale
    else:
        scale = torch.ones(())
    if len(names) != centres.shape[1]:  # A user's model with conditions of its own, which have no names.
        return None
    return {
        "conditions": names,
        "centres": centres.tolist(),
        "widths": widths.tolist(),
        "log_bound": float(density.log_bound_ - (scaler.scale_ * scale).log().sum()),
        "error_variances": observer.region_.error_variances_.tolist(),
    }
