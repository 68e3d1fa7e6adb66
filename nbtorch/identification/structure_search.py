"""The candidate structures, from ARX to NARMAX. Each starts from the lags of a simpler one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

from nbtorch.errors import DataError, TrainingError
from nbtorch.identification.candidates import Candidate, Term, Workbench, preferred
from nbtorch.identification.lag_search import search_lags
from nbtorch.identification.screening import screen
from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.lags import FIRST_LAG
from nbtorch.models.dynamic.orders import choose_lags
from nbtorch.training.size_search import search_size

STRUCTURES = ("arx", "armax", "narx", "narmax")

_SHORT_LAGS = 10
_LONGEST_SEASON = 1100
_MOST_OFFERED = 24


@dataclass(frozen=True)
class StructureSearch:
    """A search for lags in each candidate structure. `identify_model` describes the settings."""

    bench: Workbench
    approximator: Approximator
    max_lag: int | None
    window: int
    cutoff: float
    sizes: Sequence[int] | None

    def run(self, structures: Sequence[str]) -> dict[str, Candidate]:
        """The best model of each structure. ARMAX and NARMAX are left out if no error lag helps."""
        found: dict[str, Candidate] = {}
        linear_lags = self._linear_lags()
        for kind in (kind for kind in STRUCTURES if kind in structures):
            has_errors = kind.endswith("max")
            is_linear = not kind.startswith("n")
            simpler = found.get("narx") or found.get("arx")
            start = set(simpler.terms) if simpler else linear_lags
            offers = list(self._offers(("output", "error" if has_errors else "input"), start))
            if has_errors and simpler is None:
                offers = [*self._offers(("input",), start), *offers]
            if not offers or (has_errors and self.max_lag == 0):
                continue
            approximator = None if is_linear else self.approximator
            if guess := screen(self.bench.fitting, start.union(*offers), products=not is_linear):
                # The guess goes first, and what the simpler structure found is offered like any window.
                start, offers = set(), [guess, start, *offers]
            best = search_lags(self.bench, start, offers, approximator, self.cutoff)
            uses_errors = any(role == "error" for role, _, _ in best.terms)
            if has_errors and not uses_errors and kind.replace("max", "x") in found:
                continue
            found[kind] = best if is_linear else self._resized(best)
        return found

    def widened(self, candidate: Candidate) -> Candidate:
        """The candidate refitted with the first window of lags, to show what it does without."""
        approximator = None if candidate.model.is_linear else self.approximator
        window = next(self._offers(("output", "input"), set()), set())
        try:
            return self.bench.fit(set(candidate.terms) | window, approximator)
        except (DataError, TrainingError):
            return candidate

    def _linear_lags(self) -> set[Term]:
        """What a `Forecaster` would choose by itself, with the seasons and dead times that it finds."""
        if self.max_lag == 0:
            return set()
        lags = choose_lags(
            self.bench.fitting, {"output": None, "input": None}, self.max_lag or _LONGEST_SEASON
        )
        terms = {(role, signal, lag) for role in lags for signal in lags[role] for lag in lags[role][signal]}
        return {(role, signal, lag) for role, signal, lag in terms if lag <= (self.max_lag or lag)}

    def _offers(self, roles: Sequence[str], start: set[Term]) -> Iterator[set[Term]]:
        """The lags of each window, a few signals at a time if they are many."""
        record = self.bench.record
        last = _SHORT_LAGS if self.max_lag is None else self.max_lag
        signals = [
            (role, name) for role in roles for name in (record.inputs if role == "input" else record.sensors)
        ]
        for first in range(1, max(last, 1) + 1, self.window):
            window = range(0 if first == 1 else first, min(first + self.window, last + 1))
            terms = [(role, name, lag) for lag in window for role, name in signals if lag >= FIRST_LAG[role]]
            size = max(_MOST_OFFERED, self.window + 1)
            yield from (set(terms[begin : begin + size]) for begin in range(0, len(terms), size))
        if "error" in roles and (
            seasons := {("error", s, k) for role, s, k in start if role == "output" and k > last}
        ):
            yield seasons

    def _resized(self, candidate: Candidate) -> Candidate:
        if not self.sizes:
            return candidate

        def fit(units: int) -> tuple[Candidate, float]:
            sized = self.bench.fit(set(candidate.terms), self.approximator.clone(units=units))
            return sized, sized.held_out_loss

        return min(candidate, search_size(fit, self.sizes)[0], key=lambda sized: sized.held_out_loss)


def best_structure(found: dict[str, Candidate]) -> str:
    """The simplest structure that no other clearly beats."""
    best = reduce(preferred, found.values())
    return next(kind for kind, candidate in found.items() if candidate is best)
