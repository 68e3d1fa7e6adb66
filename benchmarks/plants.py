"""Faults found and false alarms on the suite of 21 plants: our monitors, the peers, and the default's parts.

    python -m benchmarks.plants [--only REGEX] [--plants NAME ...] [--ablation] [--out FILE]

Every method is asked for 1 % false alarms. It needs `NBTORCH_DATA`, and the peers need the extra `bench`.
`--out` adds each plant's figures to a CSV file, and the methods that it holds already are not run again.
"""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.detection_methods import ABLATIONS, RATE
from benchmarks.plant_cases import (
    LABELLED,
    LATER,
    QUIET,
    SEEDED,
    Case,
    Run,
    by_plant,
    cases_of,
    is_well,
    rates,
)
from benchmarks.tables import print_rows
from nbtorch import PRBFN, DataError, Monitor, Training, TwoViews
from nbtorch.data.runs import as_frame, separate_runs

Alarmed = Iterator[tuple[Run, np.ndarray]]
Method = Callable[[Case], Alarmed]


def ours(case: Case, with_inputs: bool = False, **settings: Any) -> Alarmed:
    monitor = Monitor(inputs=case.inputs if with_inputs else None, **settings).fit(case.training)
    for test in case.tests:
        for run in test:
            yield run, monitor.detect(run.rows).scores["alarm"].to_numpy()


def with_member(case: Case, member: dict[str, Any], with_inputs: bool = False) -> Alarmed:
    """The default with a network as a fourth member, as heavy as `pooled`. A PRBFN needs inputs."""
    members = list(TwoViews().statistics_for(separate_runs(as_frame(case.training).index)))
    if case.inputs or not with_inputs:
        members.append({"kind": "member", "weight": members[1]["weight"], **member})
    return ours(case, with_inputs, statistics=members, training=Training(max_epochs=10))


def accepting(case: Case) -> Alarmed:
    """After each tenth of a test, the operator accepts its healthy rows. Scoring goes on where it was."""
    trained = Monitor().fit(case.training)
    for test in case.tests:
        monitor = trained.clone().adopt(trained)
        healthy = []
        done = 0
        tenths = np.linspace(0, sum(len(run.rows) for run in test), 11).astype(int)[1:-1]
        for run in test:
            cuts = {int(cut) for cut in tenths - done if 0 < cut <= len(run.rows)}
            state = None
            alarms = []
            well = is_well(run)
            for start, stop in pairwise(sorted({0, *cuts, len(run.rows)})):
                rows = run.rows.iloc[start:stop]
                stream = monitor.stream(resume=state)
                alarms.append(stream.extend(rows).scores["alarm"].to_numpy())
                state = stream.state()
                own = well[start:stop]
                healthy += [part for _, part in rows[own].groupby(np.cumsum(~own)[own])]
                if stop in cuts and healthy:
                    try:
                        monitor.accept(healthy)
                    except DataError:  # Too few rows so far. They wait for the next tenth.
                        continue
                    healthy = []
            done += len(run.rows)
            yield run, np.concatenate(alarms)


def peer(case: Case, learn: Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]) -> Alarmed:
    """Standardised rows with gaps held, a limit from the last 30 % of the record, and three rows in a row."""
    record = pd.concat(case.training).dropna(how="all")
    centre = record.mean()
    scale = record.std().replace(0, 1)

    def standardised(rows: pd.DataFrame) -> np.ndarray:
        return rows.ffill().sub(centre).div(scale).fillna(0).to_numpy()

    fitting, calibrating = np.split(standardised(record), [int(0.7 * len(record))])
    score = learn(fitting)
    limit = np.quantile(score(calibrating), 1 - RATE)
    for test in case.tests:
        for run in test:
            yield run, np.convolve(score(standardised(run.rows)) > limit, np.ones(3))[:-2] == 3


def hotelling(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    mean = rows.mean(0)
    covariance = np.cov(rows.T) + 1e-6 * np.eye(rows.shape[1])
    return lambda new: np.einsum("ij,ji->i", new - mean, np.linalg.solve(covariance, (new - mean).T))


def pyod(module: str, name: str, **options: Any) -> Method:
    def learn(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        detector = getattr(importlib.import_module(f"pyod.models.{module}"), name)
        return detector(**options).fit(rows).decision_function

    return partial(peer, learn=learn)


METHODS: dict[str, Method] = {
    "default": ours,
    "default with inputs": partial(ours, with_inputs=True),
    "default with accept": accepting,
    **{f"keenness {k}": partial(ours, model={"kind": "default", "keenness": k}) for k in (0, 0.3, 0.6, 0.9)},
    "with a VAE member": partial(
        with_member, member={"statistic": {"kind": "q", "weighted": True}, "model": "vae"}
    ),
    "with a PRBFN member": partial(
        with_member, member={"statistic": "distance", "model": PRBFN()}, with_inputs=True
    ),
    **{model: partial(ours, model=model) for model in ("sequence", "pca", "vae")},
    "Hotelling's T2": partial(peer, learn=hotelling),
    "PyOD autoencoder": pyod("auto_encoder", "AutoEncoder", verbose=0),
    "PyOD nearest neighbours": pyod("knn", "KNN"),
    "PyOD isolation forest": pyod("iforest", "IForest", random_state=0),
}


def measure(name: str, method: Method, plant: str) -> pd.DataFrame:
    print(f"{name}: {plant}", file=sys.stderr, flush=True)
    cases = pd.DataFrame([{"plant": plant} | rates(method(case)) for case in cases_of(plant)])
    return by_plant(cases).reset_index().assign(method=name)[["method", "plant", "found", "false", "worth"]]


def headline(name: str, plants: pd.DataFrame) -> dict[str, str]:
    is_real = plants["plant"].isin(LABELLED)
    real = plants[is_real]
    parts = real.groupby(real["plant"].isin(LATER))["worth"].mean().reindex([False, True])
    return {
        "Method": name,
        "Real": f"{real['worth'].mean():.1f}",
        "Its found / false": f"{real['found'].mean():.1f} / {real['false'].mean():.1f}",
        "Seeded": f"{plants.loc[~is_real, 'worth'].mean():.1f}",
        "False": f"{plants['false'].mean():.1f}",
        "Worst false": f"{plants['false'].max():.1f}",
        "Quiet plants": f"{(plants['false'] <= QUIET).sum()} of {len(plants)}",
        "Real, first / later plants": " / ".join(f"{worth:.1f}" for worth in parts),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="run the methods whose names match")
    parser.add_argument("--plants", nargs="+", choices=LABELLED + SEEDED, default=LABELLED + SEEDED)
    parser.add_argument("--ablation", action="store_true", help="run the default without each of its parts")
    parser.add_argument("--out", type=Path, help="a CSV file of each method's figures on each plant")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    ablations = {name: partial(ours, **settings) for name, settings in ABLATIONS.items()}
    methods = ablations if options.ablation else METHODS
    names = [name for name in methods if re.search(options.only, name)]
    known = pd.read_csv(options.out) if options.out and options.out.exists() else None
    for name in names:
        for plant in options.plants:
            if known is None or not ((known["method"] == name) & (known["plant"] == plant)).any():
                known = pd.concat([known, measure(name, methods[name], plant)], ignore_index=True)
                if options.out:
                    known.to_csv(options.out, index=False, float_format="%.2f")

    shown = {name: known[(known["method"] == name) & known["plant"].isin(options.plants)] for name in names}
    print_rows(headline(name, plants) for name, plants in shown.items())
    cells = {
        name: {row.plant: f"{row.found:.0f} / {row.false:.1f}" for row in plants.itertuples()}
        for name, plants in shown.items()
    }
    print_rows({"Found / false": p, **{name: cells[name][p] for name in names}} for p in options.plants)


if __name__ == "__main__":
    main()
