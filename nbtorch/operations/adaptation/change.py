"""What a refit changed, and how far the plant has moved from the first model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.refit import method_changes
from nbtorch.operations.adaptation.rows import ORDINARY, ORIGINAL, Rows

_RECENT_ROWS = 1000
_FEWEST_RECENT_ROWS = 30
_MOST_FAULTY = 0.1
_FATES = {
    "healthy": "normal, and learned",
    "approved": "approved, and learned",
    "faulty": "dropped, as in or near a fault",
    "rejected": "rejected",
    "unjudged": "dropped, as stopped, unscored or only briefly unknown",
    "repeated": "passed over, as logged before",
    "thinned": "dropped by the selection tree, to make room",
}


@dataclass(frozen=True, repr=False)
class Change:
    """The note of a refit. Print it.

    Attributes:
        generation: How many refits there have been.
        fates: How many rows met each fate since the refit before.
        limits: Each limit, `before` and `after`.
        ranges: The span of each operating condition, or else sensor, in the original rows and in all.
        verdicts: The share of each kind of kept row in each state, by the first, previous and new monitor.
        drift: By sensor, the mean error of the first monitor on the newest rows that it knows: `shift` in
            the sensor's units, `deviations` in those of its residual, and whether that is `drifted`.
        method_changes: What the refit could not keep of the previous monitor's method.
    """

    generation: int
    fates: Mapping[str, int]
    limits: pd.DataFrame
    ranges: pd.DataFrame
    verdicts: pd.DataFrame
    drift: pd.DataFrame
    method_changes: Sequence[str] = ()

    def drift_warning(self) -> str | None:
        """What to tell the user, if the plant has moved from the first model."""
        drifted = self.drift[self.drift["drifted"]]
        if not len(drifted):
            return None
        moves = [
            f"{s.Index} by {s.shift:+.3g} ({s.deviations:+.1f} deviations)" for s in drifted.itertuples()
        ]
        more = f" and {len(moves) - 5} more" if len(moves) > 5 else ""
        return (
            f"The plant has drifted from the first model: {', '.join(moves[:5])}{more}. "
            "The new monitor learns this as normal, "
            "so make sure that it is not a slow fault."
        )

    def alarm_warning(self) -> str | None:
        """What to tell the user, if the new monitor alarms on the very rows that it has learned."""
        faulty = self.verdicts.xs("new", level="monitor")["fault"]
        if faulty.max() <= _MOST_FAULTY:
            return None
        return (
            f"The new monitor calls {100 * faulty.max():.0f} % of the {faulty.idxmax()} rows faulty. "
            "Approve more of those conditions before you put it in service."
        )

    def __repr__(self) -> str:
        def shown(table: pd.DataFrame, digits: str = ".5g") -> str:
            return table.to_string(float_format=f"{{:{digits}}}".format, max_rows=40)

        fates = (f"{self.fates[fate]:>9,} {words}" for fate, words in _FATES.items() if self.fates.get(fate))
        comparison = self.drift_warning() or (
            "No sensor has drifted from the first model."
            if self.drift["shift"].notna().any()
            else "The first model knows too few of the new rows to measure a drift."
        )
        return "\n\n".join(
            [
                f"Refit {self.generation}. Rows since the last fit:\n" + "\n".join(fates),
                "\n".join(self.method_changes)
                or "The model, statistics, limit rule and persistence are kept.",
                f"Range of the rows learned:\n{shown(self.ranges)}",
                f"Limits:\n{shown(self.limits)}",
                "Verdicts in %, on the rows that the new monitor was fitted to:\n"
                + shown(100 * self.verdicts, ".1f"),
                comparison,
            ]
        )


def describe_change(
    monitors: Mapping[str, Monitor], kept: Rows, fates: Mapping[str, int], generation: int, drift_limit: float
) -> Change:
    """Compare the `first`, `previous` and `new` monitors on the rows that the new one learned."""
    new = monitors["new"]
    groups = kept.groups_
    kinds = {"original": groups == ORIGINAL, "later": groups == ORDINARY, "approved": groups > ORDINARY}
    tables = {
        kind: kept[rows].table(new.columns_, new.clock.period) for kind, rows in kinds.items() if rows.any()
    }
    verdicts = {}
    for kind, table in tables.items():
        for name, monitor in monitors.items():
            states = monitor.stream().extend(table).scores["state"]
            shares = states[states != "unscored"].value_counts(normalize=True)
            verdicts[kind, name] = shares.reindex(["normal", "unknown", "fault"], fill_value=0.0)

    original = tables["original"][new.inputs_ or new.sensors_]
    everything = pd.concat(tables.values())[new.inputs_ or new.sensors_]
    ranges = {
        "first low": original.min(),
        "first high": original.max(),
        "low": everything.min(),
        "high": everything.max(),
    }
    later = kept[groups != ORIGINAL].table(new.columns_, new.clock.period)
    return Change(
        generation,
        dict(fates),
        pd.DataFrame({"before": monitors["previous"].limits_, "after": new.limits_}),
        pd.DataFrame(ranges),
        pd.DataFrame(verdicts).T.rename_axis(index=["rows", "monitor"], columns=None),
        _drift(monitors["first"], tables["original"], later, drift_limit),
        method_changes(monitors["previous"]),
    )


def _drift(first: Monitor, original: pd.DataFrame, later: pd.DataFrame, limit: float) -> pd.DataFrame:

    def deviations(frame: pd.DataFrame) -> pd.DataFrame:
        rows = first.stream().extend(frame)
        is_judged = rows.scores["state"].isin(["normal", "fault"]).to_numpy()
        return (rows.observed - rows.expected)[is_judged]

    then = deviations(original)
    now = deviations(later)
    now = now.tail(_RECENT_ROWS)
    scale = then.std()
    shift = (now.mean() - then.mean()).where(now.count() >= _FEWEST_RECENT_ROWS)
    # A slow residual strays far even in health; it has drifted only beyond what the original rows show.
    window = max(min(len(now), len(then)), 1)
    usual = (then - then.mean()).rolling(window, min_periods=(window + 1) // 2).mean().abs().max()
    table = pd.DataFrame({"shift": shift, "deviations": shift / scale})
    table["drifted"] = (
        shift.abs() > np.fmax(limit * scale, usual) + 1e-9 * original[first.sensors_].abs().max()
    )
    return table.rename_axis("sensor").sort_values("deviations", key=abs, ascending=False)
