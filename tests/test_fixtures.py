"""What a release stored still opens, and still gives the same results."""

import io

import pandas as pd
import pytest

from tests.fixtures.kinds import FOLDER, results, unfitted

STORED = sorted(path.stem for path in FOLDER.glob("*.ckpt"))


def test_every_kind_has_a_stored_example():
    assert {*unfitted(), "stream_plant", "patterns", "adaptation", "bookmark"} <= set(STORED)


@pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_stored_file_gives_what_it_gave(name):
    expected = pd.read_csv(FOLDER / f"{name}.expected.csv")
    found = pd.read_csv(io.StringIO(results(name).to_csv(index=False)))
    assert len(expected)
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-5, atol=1e-7)
