"""The national map with private hospitals, against the same model with the hospitals shared.

python -m benchmarks.national [--side 29 | --study FOLDER]
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import workloads
from benchmarks.measure import FEDINLA, run

TARGET = 0.05  # in posterior sds
PRIVATE, SHARED = "site:hospital", "hospital"


def fitted(label: str, study: Path, out: Path) -> dict[str, pd.DataFrame]:
    cost = run(FEDINLA, "fit", study, *sorted((study.parent / "sites").glob("*.csv")), "--out", out, "--no-report")
    summary = json.loads((out / "summary.json").read_text())
    print(
        f"{label}: {cost.cpu_seconds:.1f} CPU s, {cost.megabytes:,.0f} MB, {summary['rounds']} rounds, "
        f"{summary['bytes_sent'] / len(summary['sites']) / 1e6:.0f} MB from a site before masks",
        flush=True,
    )
    paths = {
        "coefficients": [out / "fixed.csv"],
        "hyperparameters": [out / "hyper.csv"],
        "areas": [out / "effects" / "area.csv"],
        "hospitals": sorted(out.glob(f"**/*{SHARED}.csv")),
    }
    tables = {name: pd.concat(pd.read_csv(path, index_col=0) for path in files) for name, files in paths.items()}
    # A private name has its site in front.
    return {name: table.rename(index=lambda row: str(row).rpartition(":")[2]) for name, table in tables.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=90, help="areas along one side; 29 gives a tenth of the map")
    parser.add_argument("--study", type=Path, help="a folder with such a study.toml and sites/, in place of our own")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        folder = arguments.study or workloads.national_map(scratch / "map", True, arguments.side)
        for path in folder.iterdir():
            (scratch / path.name).symlink_to(path.resolve())
        (scratch / "shared.toml").write_text((folder / "study.toml").read_text().replace(PRIVATE, SHARED))
        private = fitted("Private hospitals", scratch / "study.toml", scratch / "private-result")
        shared = fitted("Shared hospitals", scratch / "shared.toml", scratch / "shared-result")
    for part, table in shared.items():
        worst = (private[part].loc[table.index] - table).abs().div(table["sd"], axis=0).to_numpy().max()
        print(f"The {part} differ by {worst:.3f} sd (target {TARGET}: {'met' if worst <= TARGET else 'MISSED'})")


if __name__ == "__main__":
    main()
