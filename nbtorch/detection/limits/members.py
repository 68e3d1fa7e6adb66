"""What the limits of a weighted mean need beyond a quantile: a margin for each member, and a bound."""

import math
from collections.abc import Mapping

from torch import Tensor

from nbtorch.detection.observer import Observer
from nbtorch.detection.statistics.base import Statistic

_MARGIN = 0.7  # The limit of n independent values is known to about this over the root of n.
_LEADER_ALONE = 1.1  # A little over 1, as the other members add false alarms of their own.


def margin(statistic: Statistic, rows: int) -> float:
    """The factor by which a limit is raised, as `rows` hold few independent values of a slow statistic."""
    return 1 + _MARGIN * math.sqrt((statistic.averaged_rows() - 1) / rows)


def highest_limit(observer: Observer, reference: Mapping[str, Tensor], limits: Mapping[str, float]) -> float:
    """The mean when the heaviest member is just over its limit, and the others are as usual.

    A healthy record holds start-ups and dropouts, in which all members rise together. A limit that
    is raised over those would hide what that member finds alone.
    """
    leader = max(observer.statistics_, key=lambda statistic: statistic.weight or 1.0).name
    usual = {name: float(reference[name].nanmedian()) for name in observer.names}
    return observer.joining.score(usual | {leader: _LEADER_ALONE * limits[leader]}, limits)
