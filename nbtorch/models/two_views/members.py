"""The members of the default monitor's score, and their weights.

    tracking    each sensor's residuals, against baselines that follow its healthy wander
    pooled      all cross residuals together, against a fixed baseline
    joint       all readings together, less what the inputs explain, against a fixed baseline

See docs/methods/default-monitor.md.
"""

from typing import Any

from nbtorch.errors import ConfigError
from nbtorch.models.two_views.folds import FOLDS

_KEENEST = 0.9  # Only `tracking` sees a spike, noise or a stuck reading, so it always keeps a say.
# The folds of one record cannot show how far a later season will stray from a fixed baseline. Separate runs
# can, as each fold is then as new as the next run will be.
_FOR_ONE_RECORD = 0.3
_FOR_SEPARATE_RUNS = 0.8
_POOLED_SHARE = 2 / 3  # Of the fixed baselines. `joint` follows a change of season more, so it has less.

_POOLED = {
    "kind": "distance",
    "smoothing": 0.05,  # Some 40 rows take the noise of white residuals down to a sixth.
    "rate": 0.2,  # The residuals are smooth already.
    "shrinkage": 0.2,  # The correlations of slow residuals rest on few independent values.
}
_JOINT = {"kind": "distance", "rate": 0.05}  # Readings are slow in themselves, and gain nothing by smoothing.


def check_keenness(keenness: object) -> None:
    """Raise a `ConfigError` unless it is None or a share that leaves `tracking` a say."""
    is_number = isinstance(keenness, int | float) and not isinstance(keenness, bool)
    if keenness is not None and not (is_number and 0 <= keenness <= _KEENEST):  # type: ignore[operator]
        raise ConfigError(f"model.keenness must be from 0 (quiet) to {_KEENEST} (keen), not {keenness!r}.")


def members(keenness: float | None, wandering: bool, separate_runs: int) -> tuple[dict[str, Any], ...]:
    """The settings of the statistics, of which those with fixed baselines have the share `keenness`."""
    if keenness is None:
        keenness = _FOR_SEPARATE_RUNS if separate_runs >= FOLDS else _FOR_ONE_RECORD
    tracking = {"kind": "tracking", "wandering": wandering}
    if keenness == 0:
        return (tracking,)
    fixed = keenness / (1 - keenness)  # Beside the weight 1 of `tracking`.
    pooled = {"column": "pooled", "statistic": _POOLED, "weight": _POOLED_SHARE * fixed}
    joint = {"column": "joint", "statistic": _JOINT, "weight": (1 - _POOLED_SHARE) * fixed}
    return tracking, {"kind": "member", **pooled}, {"kind": "member", "model": "from_inputs", **joint}
