"""Between a plant's readings and a model's numbers.

    rows -> readings    valid ranges and sentinels, held values, and a counter's increase per row
         -> features    an angle measured from its usual direction, or as sine and cosine; a mode as 0 and 1;
                        a batch's distance from the usual course

Readings have the monitor's columns, and are what results call `observed`. For batches, one more column counts
the rows since the batch began. Features keep the sensors in their places, followed by the cosines of those
that go all round, and then the inputs.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nbtorch.parts import Module, State
from nbtorch.signals.angles import full_turn, wrapped
from nbtorch.signals.batch_profile import BatchProfile
from nbtorch.signals.sheet import Sheet

COSINE = " (cosine)"
_UNVISITED = 1 / 6  # An angle that avoids this share of the circle can be cut open there.
_STRAYS = 0.001  # The share of the readings that may lie in that part all the same.
_DIGITS_OF_A_COUNTER = 12  # Beyond these, the difference of two totals is rounding noise.


class Signals(Module):
    """Applies the sensor sheet to rows. It takes part in scoring, and so in streams and the ONNX graph.

    Attributes:
        sensors_: The names of the features that are judged; `inputs_` are those of the others.
        modes_: The name of each mode that training saw, by column and code.
    """

    sensors_: list[str]
    inputs_: list[str]
    modes_: dict[str, dict[float, str]]
    judged_: int  # How many of the columns are sensors.
    low_: Tensor
    high_: Tensor
    sentinels_: Tensor
    held_: Tensor  # The positions of some columns, as are `counters_`, `arcs_` and `circles_`.
    ages_: Tensor  # In rows.
    counters_: Tensor
    quanta_: Tensor
    arcs_: Tensor
    circles_: Tensor
    centres_: Tensor  # For each column, as are `turns_`.
    turns_: Tensor
    mode_columns_: Tensor  # For each mode of each column, as are `codes_`.
    codes_: Tensor
    owners_: Tensor  # [modes, columns with modes] 1 where a mode is that column's.
    order_: Tensor  # The position of each feature among readings, cosines and modes, side by side.
    profile_: BatchProfile | None

    @staticmethod
    def are_needed(sheet: Sheet) -> bool:
        """Whether a sheet changes any reading."""
        return any(
            tag.kind in ("angle", "counter", "mode") or tag.hold or (tag.low, tag.high) != (None, None)
            for tag in sheet.values()
        )

    def fit(  # noqa: PLR0913 (the columns and their roles)
        self,
        rows: Tensor,
        sheet: Sheet,
        sensors: Sequence[str],
        inputs: Sequence[str],
        modes: Mapping[str, dict[float, str]],
        period: float | None,
        sentinels: Sequence[float] = (),
    ) -> Self:
        """Learn from the training rows [T, columns], whose columns are the tags of `sheet` in order."""
        names = list(sheet)
        tags = list(sheet.values())

        def numbers(values: Sequence[float]) -> Tensor:
            return torch.tensor(values, dtype=torch.float64)

        def positions(values: Sequence[int]) -> Tensor:
            return torch.tensor(values, dtype=torch.int64)

        self.judged_ = len(sensors)
        self.modes_ = dict(modes)
        self.profile_ = None
        self.low_ = numbers([-math.inf if tag.low is None else tag.low for tag in tags])
        self.high_ = numbers([math.inf if tag.high is None else tag.high for tag in tags])
        # A sentinel may have been through single precision.
        self.sentinels_ = torch.cat([numbers(sentinels), numbers(sentinels).float().double()])
        held = {
            at: tag.hold / (period or math.inf) if tag.hold < math.inf else tag.hold
            for at, tag in enumerate(tags)
            if tag.hold
        }
        self.held_ = positions(list(held))
        self.ages_ = numbers(list(held.values()))
        self.counters_ = positions([at for at, tag in enumerate(tags) if tag.kind == "counter"])
        largest = rows[:, self.counters_].nan_to_num().abs().amax(0).clamp(min=1)
        self.quanta_ = 10 ** (largest.log10().ceil() - _DIGITS_OF_A_COUNTER)

        width = len(sensors) + len(inputs)
        turns = [full_turn(tag.unit) for tag in tags]
        angles = [at for at, tag in enumerate(tags[:width]) if tag.kind == "angle"]
        valid = self.valid(rows) if angles else rows
        centres = {at: _middle_of_arc(valid[:, at].numpy(), turns[at]) for at in angles}
        circles = [at for at in angles if centres[at] is None]
        self.arcs_ = positions([at for at in angles if at not in circles])
        self.circles_ = positions(circles)
        self.centres_ = numbers([centres.get(at) or 0.0 for at in range(len(tags))])
        self.turns_ = numbers(turns)

        each = [(names.index(name), code, mode) for name, own in modes.items() for code, mode in own.items()]
        self.mode_columns_ = positions([at for at, *_ in each])
        self.codes_ = numbers([code for _, code, _ in each])
        self.owners_ = (
            self.mode_columns_[:, None] == positions([names.index(name) for name in modes])
        ).double()

        cosines = {at: (len(names) + n, names[at] + COSINE) for n, at in enumerate(circles)}
        judged = [*enumerate(sensors), *(cosines[at] for at in circles if at < len(sensors))]
        given = []
        for at in range(len(sensors), width):
            own = [
                (len(names) + len(circles) + n, f"{names[at]} = {mode}")
                for n, (column, _, mode) in enumerate(each)
                if column == at
            ]
            # The commonest mode is where all others are 0.
            given += own[1:] or own or [(at, names[at]), *([cosines[at]] if at in cosines else [])]
        self.sensors_ = [name for _, name in judged]
        self.inputs_ = [name for _, name in given]
        self.order_ = positions([at for at, _ in judged + given])
        return self

    def initial_state(self) -> State:
        """The last entry of each held tag and of each counter, and how many rows ago it came."""
        state = {}
        for name, columns, fields in (("held", self.held_, 2), ("counted", self.counters_, 3)):
            if len(columns):
                state[name] = self.low_.new_full((fields, len(columns)), torch.nan)
        if self.profile_ is not None:
            state["age"] = self.low_.new_zeros(1)
        return state

    def after_gap(self, state: State, missed: float | None) -> State:
        """A gap outlasts every hold but those without a limit.

        Args:
            missed: How many rows of a batch the gap took. None if it may as well part two batches.
        """
        following = self.initial_state()
        if "age" in state and missed is not None:
            following["age"] = state["age"] + missed
        if "held" in state:
            following["held"] = torch.where(self.ages_.isinf(), state["held"], following["held"])
        return following

    def readings(self, rows: Tensor, state: State, is_held: bool = False) -> tuple[Tensor, State]:
        """The readings [T, columns] of rows in which NaN is an empty cell, and infinity a bad reading.

        Args:
            is_held: Whether the reader has held values already, so that an empty cell stays empty.
        """
        is_entry = torch.ones_like(rows, dtype=torch.bool) if is_held else ~rows.isnan()
        rows = self.valid(rows)
        following = {}
        if len(self.held_):
            own = rows[:, self.held_]
            is_entry = is_entry[:, self.held_]
            last, ago = _latest(own, is_entry, *state["held"].unbind())
            following["held"] = torch.stack([last[-1], ago[-1]])
            rows = _replaced(rows, self.held_, last[1:].masked_fill(ago[1:] > self.ages_, torch.nan))
        if len(self.counters_):
            totals = rows[:, self.counters_]
            (total, ago, fell) = state["counted"].unbind()
            is_entry = ~totals.isnan()
            last, since = _latest(totals, is_entry, total, ago)
            increase = ((totals - last[:-1]) / self.quanta_).round() * self.quanta_ / (since[:-1] + 1)
            # The step after a fall is no increase either, if the fall was a dropout to zero.
            has_fallen = _latest((increase < 0).double(), is_entry, fell, ago)[0]
            following["counted"] = torch.stack([last[-1], since[-1], has_fallen[-1]])
            is_reset = (increase < 0) | (has_fallen[:-1] > 0)
            rows = _replaced(rows, self.counters_, increase.masked_fill(is_reset, torch.nan))
        if self.profile_ is not None:
            ages = state["age"] + torch.arange(len(rows), device=rows.device)
            rows = torch.cat([rows, ages[:, None]], dim=1)
            following["age"] = ages[-1:] + 1
        return rows, following

    def valid(self, rows: Tensor) -> Tensor:
        """The rows without sentinels, infinities and readings outside their range."""
        is_invalid = (rows < self.low_) | (rows > self.high_)
        if len(self.sentinels_):
            is_invalid = is_invalid | (rows[..., None] == self.sentinels_).any(-1)
        return (rows - rows + rows).masked_fill(is_invalid, torch.nan)  # Infinity less itself is NaN.

    def features(self, readings: Tensor) -> tuple[Tensor, Tensor | None]:
        """The features [T, features], and the rows in a mode, or at an age, that training never saw."""
        unseen = None
        if (profile := self.profile_) is not None:
            readings, ages = readings[:, :-1], readings[:, -1]
            readings = _replaced(readings, profile.columns_, profile.features(readings, ages))
            unseen = profile.outlasted(ages)
        blocks = [readings]
        if len(self.arcs_):
            centres = self.centres_[self.arcs_]
            offsets = wrapped(readings[:, self.arcs_] - centres, self.turns_[self.arcs_])
            blocks[0] = _replaced(blocks[0], self.arcs_, centres + offsets)
        if len(self.circles_):
            radius = self.turns_[self.circles_] / (2 * math.pi)  # So that a small step keeps its size.
            radians = readings[:, self.circles_] / radius
            blocks = [_replaced(blocks[0], self.circles_, radius * radians.sin()), radius * radians.cos()]
        if len(self.codes_):
            given = readings[:, self.mode_columns_]
            is_mode = (given == self.codes_).double()
            is_given = (~given.isnan()).double() @ self.owners_ > 0
            is_new = (is_given & (is_mode @ self.owners_ == 0)).any(1)
            unseen = is_new if unseen is None else unseen | is_new
            blocks.append(is_mode.masked_fill(given.isnan(), torch.nan))
        features = torch.cat(blocks, dim=1)[:, self.order_]
        return (
            (features, None) if unseen is None else (features.masked_fill(unseen[:, None], torch.nan), unseen)
        )

    def expected(self, readings: Tensor, features: Tensor) -> Tensor:
        """Expected features as readings [T, sensors]. An angle is the turn that lies nearest its reading."""
        expected = features[:, : self.judged_]
        judged = self.judged_
        if (profile := self.profile_) is not None:
            # The model's own value leans on other sensors, and those of a batch stray together.
            expected = _replaced(expected, profile.columns_, profile.expected(readings, readings[:, -1]))
        if extra := len(self.sensors_) - judged:
            circles = self.circles_[:extra]
            radians = _arctangent(expected[:, circles], features[:, judged:])
            expected = _replaced(expected, circles, radians * self.turns_[circles] / (2 * math.pi))
        if not len(self.arcs_) + len(self.circles_):
            return expected
        is_angle = _replaced(torch.zeros_like(readings), torch.cat([self.arcs_, self.circles_]), 1.0) > 0
        nearest = readings[:, :judged] - wrapped(readings[:, :judged] - expected, self.turns_[:judged])
        return torch.where(is_angle[:, :judged] & ~nearest.isnan(), nearest, expected)

    def summed(self, values: Tensor) -> Tensor:
        """Sum a value for each judged feature by sensor, as [T, sensors].

        An angle has a sine and a cosine.
        """
        own = values[:, : self.judged_]
        extra = len(self.sensors_) - self.judged_
        circles = self.circles_[:extra]
        return _replaced(own, circles, own[:, circles] + values[:, self.judged_ :]) if extra else own

    def features_of(self, sensors: Sequence[int]) -> list[int]:
        """The positions of the judged features that come from these sensors."""
        circles = self.circles_.tolist()
        return [*sensors, *(self.judged_ + circles.index(at) for at in sensors if at in circles)]


def _latest(values: Tensor, is_entry: Tensor, carried: Tensor, ago: Tensor) -> tuple[Tensor, Tensor]:
    """The last entry before the first row and up to each, and how many rows ago it came.

    Shape: [T + 1, n].
    """
    if len(values) == 1:  # ONNX has no running maximum, and its graph takes a row at a time.
        now = torch.where(is_entry, values, carried), torch.where(is_entry, 0.0, ago + 1)
        return torch.cat([carried[None], now[0]]), torch.cat([ago[None], now[1]])
    rows = torch.arange(len(values) + 1, device=values.device)[:, None]
    source = (rows * torch.cat([is_entry[:1], is_entry])).cummax(0).values
    return torch.cat([carried[None], values]).gather(0, source), rows - source + torch.where(
        source > 0, 0.0, ago
    )


def _replaced(rows: Tensor, columns: Tensor, values: Tensor | float) -> Tensor:
    rows = rows.clone()
    rows[:, columns] = values
    return rows


def _arctangent(sine: Tensor, cosine: Tensor) -> Tensor:
    """`atan2`. Onnxruntime has it in single precision only, from which one Newton step restores the rest."""
    rough = torch.atan2(sine.float(), cosine.float()).double()
    along = cosine * rough.cos() + sine * rough.sin()
    across = sine * rough.cos() - cosine * rough.sin()
    return rough + across / along.clamp(min=1e-300)


def _middle_of_arc(angles: np.ndarray, turn: float) -> float | None:
    """The middle of the arc that the readings cover; None if they go all round."""
    angles = angles[np.isfinite(angles)]
    if not len(angles):
        return 0.0
    ordered = np.sort(angles % turn)
    skipped = 1 + int(_STRAYS * len(angles))
    gaps = np.r_[ordered[skipped:], ordered[:skipped] + turn] - ordered
    if gaps.max() < _UNVISITED * turn:
        return None
    middle = ordered[gaps.argmax()] + (gaps.max() + turn) / 2
    usual = np.median(angles)
    return float(usual + wrapped(middle - usual, turn))
