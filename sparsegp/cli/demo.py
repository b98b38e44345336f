"""``sparsegp demo``: real measurements beside decoys that a good selection rejects."""

import argparse

import numpy as np
from sklearn.datasets import load_diabetes

from sparsegp.cli.tables.table import RawTable
from sparsegp.cli.tables.training import Roles, prepare

from .fit import check_results, fit_and_present, random_split

# scikit-learn numbers the blood measurements. These names follow its description of them.
_NAMES = {
    "bp": "blood_pressure",
    "s1": "cholesterol",
    "s2": "ldl",
    "s3": "hdl",
    "s4": "cholesterol_to_hdl",
    "s5": "log_triglycerides",
    "s6": "glucose",
    "target": "progression",
}


def run(args: argparse.Namespace) -> int:
    check_results(args, {})
    frame = load_diabetes(as_frame=True, scaled=False).frame.rename(columns=_NAMES)
    measured = frame.columns.drop("progression")
    rng = np.random.default_rng(args.seed)
    for name in measured:
        frame[f"decoy_{name}"] = rng.permutation(frame[name].to_numpy())
    about = (
        f"scikit-learn's diabetes data: {len(measured)} measurements of {len(frame)} patients, and the "
        "disease's progression a year later. Each decoy_ column is a shuffled copy of a real one, "
        "and should not be selected"
    )
    table = RawTable(frame, notes=[about])
    data = prepare(table, Roles(target="progression"))
    return fit_and_present(args, data, table.notes, random_split(data))
