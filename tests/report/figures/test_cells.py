import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nbtorch
from nbtorch.datasets.infrared import InfraredScan, infrared_scan
from nbtorch.report.figures.cells import cell_figures, cell_map


@pytest.fixture(scope="module")
def monitor():
    return nbtorch.Monitor("wiener").fit(infrared_scan(800, 6, 8)[0])


def test_fires_alarm_and_spikes_and_cooling_objects_do_not(monitor, tmp_path):
    scan, events = infrared_scan(300, 6, 8, fires=3, spikes=3, cooling=3, seed=1)
    result = monitor.detect(scan)
    assert [sensors[0] for sensors in result.events["sensors"]] == events.query("event == 'fire'")[
        "cell"
    ].tolist()
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Alarmed cells" in page
    assert "ROC curves" in page


def test_the_energy_detectors_roc_curve_is_the_noncentral_chi_square(monitor):
    roc = monitor.summary_["detectors"]["growth_fusion"]["roc"]
    theory = stats.ncx2.sf(stats.chi2.isf(roc["false_alarm_rates"], 6), 6, 16)
    assert roc["energy_alarm_rates"]["ramp"] == pytest.approx(theory, abs=0.06)
    assert (np.array(roc["alarm_rates"]["ramp"]) > theory)[:5].all()


@pytest.mark.parametrize(
    ("names", "shape", "place"),
    [
        (["r2_a1", "r1_a1", "r1_a2", "r2_a2"], (2, 2), [1, 0]),
        (["$\\flow$", "level", "r1_a1", "<b>"], (2, 3), [0, 0]),
        (["r1_a1", "r900_a900", "r2_a1", "r3_a1"], (2, 3), [0, 0]),
    ],
)
def test_cells_lie_where_their_names_say_or_in_reading_order(names, shape, place):
    figure = cell_map(pd.Series([5, 0, 0, 0], names))
    figure.draw_without_rendering()
    grid = figure.axes[0].images[1].get_array().filled(0)
    assert (grid.shape, np.argwhere(grid).tolist()) == (shape, [place])


def test_other_monitors_get_no_figures():
    assert cell_figures({"sensors": ["flow"]}, pd.Series({"flow": 3})) == []


def test_the_simulator_adds_its_events_and_nothing_else():
    quiet, (scan, events) = (
        infrared_scan(100, 3, 4)[0],
        infrared_scan(100, 3, 4, fires=1, spikes=1, cooling=1),
    )
    added = scan - quiet
    assert set(added.columns[added.any()]) == set(events["cell"])
    for event in events.itertuples():
        course = added[event.cell][lambda values: values > 0]
        assert (course.index[0], course.index[-1]) == (event.start, event.end)
        assert course.idxmax() == (event.end if event.event == "fire" else event.start)
    assert InfraredScan(ranges=3, azimuths=4).tests()["scan"].faulty.sum() == 36
    with pytest.raises(nbtorch.ConfigError, match="fewer events"):
        infrared_scan(100, 1, 2, fires=3)
