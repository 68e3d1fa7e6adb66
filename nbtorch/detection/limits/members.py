"""What the limits of a weighted mean need beyond a quantile: a margin for each member, and a bound."""

import math
from collections.abc import Mapping

from torch import Tensor

from nbtorch.detection.observer import Observer
from nbtorch.detection.statistics.base import Statistic

_USUAL_RATE = 0.01
_MARGIN = 0.7  # At that rate, the limit of n independent values is known to about this over the root of n.
_LEADER_ALONE = 1.05  # A little over 1, as the other members add false alarms of their own.


def margin(statistic: Statistic, rows: int, rate: float) -> float:
    """The factor by which a limit is raised, as `rows` hold few independent values of a slow statistic."""
    beyond = rows * max(rate, _USUAL_RATE) / _USUAL_RATE  # More values lie beyond a lower quantile.
    return 1 + _MARGIN * math.sqrt((statistic.averaged_rows() - 1) / beyond)


def highest_limit(observer: Observer, reference: Mapping[str, Tensor], limits: Mapping[str, float]) -> float:
    """The mean when the heaviest member is just over its limit, and the others are as usual.

    A healthy record holds start-ups and dropouts, in which all members rise together. A limit that
    is raised over those would hide what that member finds alone.
    """
    leader = max(observer.statistics_, key=lambda statistic: statistic.weight_in_score or 1.0).name
    usual = {name: float(reference[name].nanmedian()) for name in observer.names}
    return observer.joining.score(usual | {leader: _LEADER_ALONE * limits[leader]}, limits)
