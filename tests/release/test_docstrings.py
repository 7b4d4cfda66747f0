"""Every Python name in the reference says what it takes and gives, with an example that runs."""

import doctest
import inspect
import pkgutil
import re

import pytest

from cpjdot.settings.loading import SHIPPED

REFERENCE = (SHIPPED.parent / "docs/reference.md").read_text()
METHODS = {
    "cpjdot.Predictor": ("load", "predict", "recalibrate", "protecting", "save"),
    "cpjdot.SetClassifier": ("fit", "predict", "predict_proba", "predict_set", "save"),
    "cpjdot.predictor.Prediction": ("to_frame",),
}


def listed_names():
    table = REFERENCE.partition("| Name | Purpose |")[2].partition("\n\n")[0]
    cells = " ".join(line.split("|")[1] for line in table.splitlines() if line)
    found = {}
    for name in re.findall(r"`((?:cpjdot|pipelines)\.[\w.]+)", cells):
        if not inspect.ismodule(value := pkgutil.resolve_name(name)):
            found.setdefault(value, name)
    return list(found.values())


NAMES = listed_names()


def section(text, *titles):
    found = re.findall(rf"^(?:{'|'.join(titles)})\n-+\n(.*?)(?=^\w+\n---|\Z)", text, re.M | re.S)
    return "\n".join(found)


def test_the_table_is_read():
    assert {*METHODS, "cpjdot.InputError", "cpjdot.DivergedError"} <= {*NAMES}


@pytest.mark.parametrize(
    "name", [*NAMES, *(f"{owner}.{method}" for owner, own in METHODS.items() for method in own)]
)
def test_parameters_and_results_are_described(name):
    found = pkgutil.resolve_name(name)
    text = inspect.cleandoc(found.__doc__)
    if inspect.isclass(found) and issubclass(found, Exception):
        assert "status" in text
        return
    if hasattr(found, "model_fields"):
        parameters = set(found.model_fields)
    else:
        parameters = inspect.signature(found).parameters.keys() - {"self"}
    if name == "cpjdot.Predictor":  # which is loaded, and not built
        parameters = {"classes"}
    entries = re.findall(r"^\S[^:\n]*", section(text, "Parameters", "Attributes"), re.M)
    assert parameters <= set(re.findall(r"\w+", " ".join(entries)))
    if inspect.isroutine(found) and inspect.signature(found).return_annotation is not None:
        assert section(text, "Returns")


@pytest.mark.usefixtures("project")
@pytest.mark.parametrize("name", NAMES)
def test_examples_run_as_shown(name):
    found, report = pkgutil.resolve_name(name), []
    assert ">>> " in section(inspect.cleandoc(found.__doc__), "Examples")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(found, name):
        runner.run(example, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
