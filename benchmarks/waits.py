"""How often a default fit would make the host wait for a GPU, counted on the emulated device."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from benchmarks.datasets import SCENARIOS, Scenario, scenario_data
from benchmarks.emulated_device import EmulatedDevice
from benchmarks.methods import fit
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import markdown, table

TARGET = 300
KINDS = {"waits": "Waits", "copies": "Copies to the device", "unrepeatable": "Unrepeatable operations"}
TOTALS = {
    "Fits": ("count", "size", "d"),
    "Median": ("count", "median", ",.0f"),
    "Least": ("count", "min", ",d"),
    "Most": ("count", "max", ",d"),
}
NOTE = """\
Default fits of the paper's scenarios at N = {rows}, on an emulated device. **No GPU ran them**, and
these are counts, not times. A wait is a call that needs a result on the host. A copy from the host can stall
a GPU's queue too. Together they come to {median:,.0f} in the median fit, and the target is {target}."""


def measure(case: Case) -> list[Row]:
    """For each kind of event, its total and its count at each function and operation."""
    data = scenario_data(Scenario(*case["scenario"]), case["seed"], case["rows"])
    with EmulatedDevice() as gpu:
        fit(case | {"device": "cuda"}, data)
    rows = []
    for kind in KINDS:
        sites: dict[str, int] = {}
        for site, count in getattr(gpu, kind).items():
            name = f"`{site.file}`, `{site.function}`: {site.operation}"
            sites[name] = sites.get(name, 0) + count
        rows.append({"kind": KINDS[kind], "count": sum(sites.values()), "sites": sites})
    return rows


def site_table(rows: pd.DataFrame, kind: str, count: int) -> str:
    """The ``count`` largest call sites of one kind of event."""
    means = pd.DataFrame(list(rows.loc[rows["kind"] == kind, "sites"])).fillna(0).mean().nlargest(count)
    return markdown(
        pd.DataFrame({"Call site": means.index, f"{kind}, mean a fit": means.map("{:.1f}".format)})
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=False)
    parser.add_argument("--rows", type=int, default=400, help="N of each data set")
    parser.add_argument("--scenarios", type=int, default=len(SCENARIOS), help="run only the first so many")
    parser.add_argument("--sites", type=int, default=12, help="call sites to list")
    study = Study("waits", parser, argv)
    options = study.options
    if options.device != "cpu":
        parser.error("this study emulates its device on the CPU, so it takes no other --device")
    for scenario in SCENARIOS[: options.scenarios]:
        study.plan("sparsegp", rows=options.rows, scenario=scenario)
    rows = study.run(measure)
    counts = (rows.loc[rows["kind"] == KINDS[kind], "count"].to_numpy() for kind in ("waits", "copies"))
    note = NOTE.format(rows=options.rows, target=TARGET, median=np.median(sum(counts)))
    sites = [site_table(rows, KINDS[kind], options.sites) for kind in ("waits", "copies")]
    study.publish("Waiting for the device", [note, table(rows, ["kind"], TOTALS), *sites])


if __name__ == "__main__":
    main()
