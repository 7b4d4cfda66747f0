import base64
import csv
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from cpjdot.data.predictions import write_predictions
from pipelines.report.outputs import write_results
from pipelines.report.plots import plot, shorten
from pipelines.runs.perform import evaluate_runs
from tests.cpjdot.conformal.simulated import simulated

NAMES = ("<script>x()</script>", "$x$", r"$\bad{$", "=1+1", "皮肤", 'a "b" & c')


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text.strip())


def svg_texts(svg):
    return {text.strip() for text in ElementTree.fromstring(svg).itertext()}


def report(folder, predictions, changes=None, copies=1):
    tables = [folder / f"<b>{copy}.parquet" for copy in range(copies)]
    for table in tables:
        write_predictions(table, predictions)
    results = evaluate_runs(tables, changes)
    write_results(folder, results)
    return results.summary, Page(folder / "report.html")


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    predictions = replace(simulated(100, len(NAMES)), classes=NAMES)
    changes = {"eval.calibration": "class", "data.class_groups": {"<b>group": list(NAMES[:2])}}
    return folder, *report(folder, predictions, changes, copies=2)


def test_class_names_stay_text_in_the_page_the_plots_and_the_csv(hostile):
    folder, _, page = hostile
    assert {*NAMES, "<b>group"} <= set(page.texts)
    assert not page.tags & {"script", "b"}
    assert set(NAMES) <= svg_texts((folder / "plots/coverage_by_class.svg").read_bytes())
    with (folder / "classes.csv").open(encoding="utf-8") as file:
        names = [row["class"] for row in csv.DictReader(file)]
    assert names == ["'=1+1" if name == "=1+1" else name for name in NAMES]


def test_the_page_holds_its_plots_and_refers_to_nothing_else(hostile):
    folder, _, page = hostile
    prefix = "data:image/svg+xml;base64,"
    assert all(address.startswith(prefix) for address in page.addresses)
    embedded = {base64.b64decode(address.removeprefix(prefix)) for address in page.addresses}
    assert embedded == {path.read_bytes() for path in (folder / "plots").iterdir()}
    assert len(embedded) == 5


def test_the_answer_comes_first(hostile):
    _, summary, page = hostile
    size, coverage = f"{summary['set_size']['mean']:.2f}", f"{summary['coverage']['mean']:.1%}"
    order = [size, coverage, summary["notices"][0], summary["guarantee"], "Deviation between seeds"]
    places = [page.texts.index(text) for text in order]
    assert places == sorted(places)
    assert any("score: randomised APS, per-class" in text for text in page.texts)


def test_two_rows_and_one_split_still_make_a_report(tmp_path):
    summary, page = report(tmp_path, simulated(2), {"eval.repeats": 1})
    assert summary["set_size"]["mean"] == 5
    assert any("sets are full" in text for text in page.texts)


def test_logarithmic_axes_and_control_characters_give_plain_valid_svg():
    figure = plot(lambda axes: axes.semilogy([0.001, 1]), "bell\x07")
    assert {"0.001", "0.1", "bell\ufffd"} <= svg_texts(figure.svg)


def test_long_labels_keep_both_ends():
    assert shorten("abcdefghij", 7) == "abc…hij"
    assert shorten("a\nb", 7) == "a b"
