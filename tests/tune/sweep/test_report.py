import base64
import re
from xml.etree import ElementTree

import pandas as pd

from pipelines.report.page import write_page
from tune.space import Choices, Range, Space
from tune.sweep.outputs import write_trials
from tune.sweep.report import search_sections
from tune.trials import Trial

SPACE = Space(
    "odd",
    {"method.lambda_c": Range(0.01, 1.0, log=True), "eval.temperature": Choices(("$<b>$", 2.0))},
    ("set_size", "conflict_rate"),
)


def trial(number, state, weight, choice, size=None, cause=None):
    record = {"step": 6, "validation/set_size": size, "validation/conflict_rate": 1 / (size or 1)}
    parameters = dict(zip(SPACE.parameters, (weight, choice), strict=True))
    return Trial(number, state, parameters, [record] if size else [], cause)


TRIALS = [
    trial(0, "COMPLETE", 0.0, "auto", 2.0),  # the task's own values, outside the space
    trial(1, "COMPLETE", 0.1, "$<b>$", 4.0),
    trial(2, "FAIL", 0.9, 2.0, cause="ValueError: <script>"),
    trial(3, "WAITING", 0.2, 2.0),
]


def test_the_report_draws_every_section_and_keeps_text_as_text(tmp_path):
    importances = {"set_size": {"method.lambda_c": 0.75, "eval.temperature": 0.25}}
    sections = search_sections(TRIALS, TRIALS[0], SPACE, importances | {"conflict_rate": {}})
    write_page(tmp_path / "report.html", "", "", sections)
    html = (tmp_path / "report.html").read_text()
    assert "4 trials: 2 complete, 1 failed, 1 interrupted" in html
    assert "<script>" not in html and "ValueError: &lt;script&gt;" in html
    plots = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)"', html)]
    assert len(plots) == 1 + 2 + 1 + 4  # the front, histories, importance and slices
    texts = {text.strip() for svg in plots for text in ElementTree.fromstring(svg).itertext()}
    assert {"Trade-off front", "75%", "$<b>$"} <= texts


def test_the_table_holds_unfinished_trials_and_mixed_values(tmp_path):
    write_trials(tmp_path / "trials.parquet", TRIALS, SPACE)
    table = pd.read_parquet(tmp_path / "trials.parquet")
    assert list(table["eval.temperature"]) == ["auto", "$<b>$", "2.0", "2.0"]
    assert list(table.conflict_rate.fillna(-1)) == [0.5, 0.25, -1, -1]
    assert table.cause[2] == "ValueError: <script>"
