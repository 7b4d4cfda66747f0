import csv

import pytest

from tune.comparison.formats import latex, markdown
from tune.comparison.outputs import write_outputs
from tune.comparison.results import ACCURACY, TRAIN_SECONDS, Measure, Result, Results
from tune.comparison.tables import Cell, Table, build_tables

SIZES = {
    ("near", "st"): [1.0, 3.0],
    ("far", "st"): [4.0, 12.0],
    ("near", "ours"): [0.5, 1.5],
    ("far", "ours"): [2.0, 6.0],
}


def results_of(sizes):
    runs = []
    for (task, method), by_seed in sizes.items():
        for seed, size in enumerate(by_seed):
            if size is None:
                runs.append(Result(task, method, seed, failure="DivergedError: too fast"))
                continue
            values = {ACCURACY: 1 - size / 100, TRAIN_SECONDS: 2.0}
            for score, factor in (("aps", 1), ("hps", 0.5)):
                values[Measure("set_size", score, 0.1)] = factor * size
                values[Measure("coverage", score, 0.1)] = 0.9
                values[Measure("macro_coverage", score, 0.1)] = 0.8
                values[Measure("empty_rate", score, 0.1)] = 0.02 * seed
                if task == "far":
                    values[Measure("conflict_rate", score, 0.1)] = size / 20
            runs.append(Result(task, method, seed, values))
    return Results(runs, reference="st", scores=("aps", "hps"), alphas=(0.1,))


def texts(sizes):
    return {
        table.title: [table.headers, *([c.text + "*" * c.best for c in row] for row in table.rows)]
        for table in build_tables(results_of(sizes))
    }


def test_tables_by_hand():
    tables = texts(SIZES)
    assert tables["Set size, APS at α = 0.1"] == [
        ["Method", "near", "far", "Average"],
        ["st", "2.00 ± 1.41", "8.00 ± 5.66", "4.00 ± 2.83"],
        ["ours", "1.00 ± 0.71*", "4.00 ± 2.83*", "2.00 ± 1.41*"],
    ]
    assert tables["Accuracy (%)"][2] == ["ours", "99.0 ± 0.7*", "96.0 ± 2.8*", "97.5 ± 1.8*"]
    # Differences of −0.5 and −1.5 have the standard error 0.5, and t is 12.706 for two seeds.
    assert tables["Set size, APS at α = 0.1: difference from st"][1:] == [
        ["ours", "−1.00 [−7.35, +5.35]", "−4.00 [−29.41, +21.41]", "0.500 [0.500, 0.500]"]
    ]
    assert tables["Conflicts (%), APS at α = 0.1"][:2] == [["Method", "far"], ["st", "40.0 ± 28.3"]]
    header, _, ours = tables["Average over tasks"]
    assert dict(zip(header, ours, strict=True)) == {
        "Method": "ours",
        "APS size, α = 0.1": "2.00 ± 1.41*",
        "HPS size, α = 0.1": "1.00 ± 0.71*",
        "Size ÷ st": "0.500 [0.500, 0.500]",
        "Coverage (%)": "90.0 ± 0.0",
        "Mean class coverage (%)": "80.0 ± 0.0",
        "Empty (%)": "1.0 ± 1.4",
        "Accuracy (%)": "97.5 ± 1.8*",
        "Training (s)": "2.0 ± 0.0",
    }
    assert "Failed runs" not in tables
    header, row = texts({("far", "st"): [4.0]})["far"]
    assert row[header.index("Conflicts (%)")] == "20.0"


def test_failed_runs_are_shown_and_win_nothing():
    tables = texts(SIZES | {("near", "fragile"): [0.1, None], ("far", "fragile"): [None, None]})
    sizes = tables["Set size, APS at α = 0.1"]
    assert sizes[3] == ["fragile", "0.10 (1/2)", "failed", "failed"]
    assert sizes[2][1] == "1.00 ± 0.71*"
    assert tables["Failed runs"][1] == ["near", "fragile", "1", "DivergedError: too fast"]


def test_markdown_and_latex_keep_labels_as_text():
    row = [Cell("[a|b](c) <i> *λ_c* 5% \\x"), Cell("1.0 ± 0.1", best=True)]
    table = Table("T", "", ["Method", "A→B"], [row])
    assert markdown("Intro.", [table]).splitlines()[-3:] == [
        r"| Method                          |           A→B |",
        r"| ------------------------------- | ------------: |",
        r"| [a\|b]\(c) \<i\> \*λ_c\* 5% \\x | **1.0 ± 0.1** |",
    ]
    lines = latex("Intro.", [table]).splitlines()
    assert r"\begin{tabular}{lr}" in lines
    assert r"Method & A$\rightarrow$B \\" in lines
    assert (
        r"{[}a$|$b{]}(c) $<$i$>$ {*}$\lambda$\_c{*} 5\% \textbackslash{}x"
        r" & \textbf{1.0 $\pm$ 0.1} \\"
    ) in lines


def test_files_hold_unrounded_figures_and_no_live_text(tmp_path):
    label = "=<script>$x^$"
    write_outputs(tmp_path, "grid", results_of(SIZES | {("near", label): [1 / 3, 1 / 3]}))
    with (tmp_path / "tables.csv").open(encoding="utf-8") as file:
        rows = {(r["table"], r["method"], r["column"]): r for r in csv.DictReader(file)}
    assert float(rows["Set size, APS at α = 0.1", f"'{label}", "near"]["value"]) == 1 / 3
    average = rows["Set size, APS at α = 0.1", "st", "Average"]
    assert (float(average["value"]), float(average["std"])) == pytest.approx((4, 8**0.5))
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in report
    assert "=&lt;script&gt;$x^$" in report
    assert report.count("<figure>") == 5


@pytest.mark.parametrize("sizes", [[1.0], [None]])
def test_one_method_and_one_seed_are_enough(tmp_path, sizes):
    tables = write_outputs(tmp_path, "grid", results_of({("near", "st"): sizes}))
    assert tables[1].rows[0][1].text == ("1.00" if sizes[0] else "failed")
    assert not any("difference" in table.title for table in tables)
