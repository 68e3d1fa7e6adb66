"""What one sensor shows, in an event or in an advisory. There is a class for each thing that it can show."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple

from nbtorch.results.sensor_facts import SensorFacts


class Certainty(IntEnum):
    """How surely a symptom is the sensor's own."""

    FAINT = 0
    SHARED = 1  # It may as well be a move of the expected value.
    OWN = 2


class Course(NamedTuple):
    """The size of a symptom early in its event, and late in it."""

    early: float = math.nan
    late: float = math.nan


@dataclass(frozen=True, kw_only=True)
class Symptom:
    """Base of the symptoms.

    Attributes:
        position: The sensor's place among the judged columns.
        size: How far the sensor is from `reference`, in its own units.
        reference: The expected value, unless the class says otherwise.
        spread: The root mean square of the deviation, which tells how many digits matter.
    """

    table_kind: ClassVar[str]

    sensor: SensorFacts
    position: int
    size: float
    reference: float
    spread: float = math.nan
    certainty: Certainty = Certainty.OWN
    course: Course = Course()  # noqa: RUF009 - A named tuple cannot change.

    @property
    def kind(self) -> str:
        """The word by which the tables list it."""
        return self.table_kind


@dataclass(frozen=True, kw_only=True)
class Shift(Symptom):
    """The sensor stays on one side of its expected value.

    Attributes:
        has_course: Whether the shift clearly grew or eased during the event.
        is_far: Whether the reading lies far outside the range of training.
        alternative: The shift in another sensor that would look just the same.
    """

    table_kind = "shift"

    has_course: bool = False
    is_far: bool = False
    alternative: Symptom | None = None

    @property
    def kind(self) -> str:
        return "out_of_range" if self.is_far else self.table_kind


@dataclass(frozen=True, kw_only=True)
class Echo(Symptom):
    """The sensor is off only because its expected value leans on `cause`, which is off by `cause_size`."""

    table_kind = "echo"

    cause: SensorFacts
    cause_size: float


@dataclass(frozen=True, kw_only=True)
class Spike(Symptom):
    """The reading went briefly to `peak`.

    Attributes:
        is_from_expected: Whether `reference` is the expected value. Otherwise it is where the sensor stood.
        rest: The deviation in the other rows of the event, if that is not slight.
    """

    table_kind = "spike"

    peak: float
    is_from_expected: bool
    rest: float | None


@dataclass(frozen=True, kw_only=True)
class Jitter(Symptom):
    """The reading jitters from row to row. `size` and `usual` are standard deviations."""

    table_kind = "noise"

    usual: float


@dataclass(frozen=True, kw_only=True)
class Swing(Symptom):
    """The sensor goes to both sides of its expected value. `size` is a root mean square."""

    table_kind = "noise"


@dataclass(frozen=True, kw_only=True)
class Stuck(Symptom):
    """The reading stays at `value`.

    Attributes:
        has_several_values: Whether it stuck at one value after another.
        is_off: Whether the expected value clearly differs.
    """

    table_kind = "stuck"

    value: float
    has_several_values: bool = False
    is_off: bool = True


@dataclass(frozen=True, kw_only=True)
class Move(Symptom):
    """The reading went from `reference` to `furthest`, with too many others for any to be expected.

    Attributes:
        is_from_usual: Whether `reference` is its mean in training. Otherwise it is where it stood before.
    """

    table_kind = "moved"

    furthest: float
    is_from_usual: bool


@dataclass(frozen=True, kw_only=True)
class Dynamics(Symptom):
    """The sensor is near its expected value, but moves or switches otherwise than in training."""

    table_kind = "dynamics"


@dataclass(frozen=True, kw_only=True)
class Dead(Symptom):
    """The sensor has no readings."""

    table_kind = "dead"
