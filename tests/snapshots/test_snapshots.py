"""No fit, score or sentence has changed since its snapshot was taken."""

import json

import pytest

from tests.snapshots.cases import CASES, FOLDER, results

# Another processor rounds otherwise, and a few steps of an optimiser enlarge that.
RELATIVE, ABSOLUTE = 2e-4, 1e-7


def differences(kept, found, path):
    if isinstance(kept, dict) and isinstance(found, dict) and kept.keys() == found.keys():
        for key in kept:
            yield from differences(kept[key], found[key], f"{path}/{key}")
    elif isinstance(kept, list) and isinstance(found, list) and len(kept) == len(found):
        for position, pair in enumerate(zip(kept, found, strict=True)):
            yield from differences(*pair, f"{path}/{position}")
    elif found != (pytest.approx(kept, rel=RELATIVE, abs=ABSOLUTE) if isinstance(kept, float) else kept):
        yield f"{path}: {kept!r:.300} is now {found!r:.300}"


@pytest.mark.parametrize("name", CASES)
def test_the_results_are_those_of_the_snapshot(name):
    kept = json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
    assert list(differences(kept, results(name), name))[:10] == []
