import pandas as pd
import pytest

from pipelines.command.cli import settings_from
from pipelines.label.__main__ import parse_args


class Clinic:
    """Tables of a labelled source, and of 60 target patients with two unlabelled rows each."""

    classes = ("+", "<b>ill</b>", "well")

    def __init__(self, folder):
        self.sheet, self.folder = folder / "labels.csv", folder
        self.flags = [f"--{name}={folder / name}.csv" for name in ("source", "target", "labels")]
        self.truth = {f"{row:03}": self.classes[row // 2 % 3] for row in range(120)}
        columns = {"x": [row * 37 % 120 / 8 for row in range(120)], "site": ["<i>arm", "leg"] * 60}
        source = pd.DataFrame(columns | {"label": self.truth.values()})
        source.assign(x=source.x + 0.01).to_csv(folder / "source.csv", index=False)
        patients = [f"P{row // 2}" for row in range(120)]
        target = pd.DataFrame({"id": list(self.truth), "patient": patients} | columns)
        target.to_csv(folder / "target.csv", index=False)

    def settings(self, *more):
        return settings_from(parse_args(["--config=auto", *self.flags, *more]))

    def read(self):
        return pd.read_csv(self.sheet, dtype=str, keep_default_na=False)


@pytest.fixture
def clinic(tmp_path):
    return Clinic(tmp_path)
