"""The tables of a comparison, in no particular format: methods down, tasks across."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from cpjdot.conformal.by_class import short_classes
from pipelines.results.headline import counts
from tune.comparison.plan import PAPER
from tune.comparison.results import ACCURACY, TRAIN_SECONDS, Measure, Results
from tune.comparison.statistics import CONFIDENCE, Estimate, paired_difference, paired_ratio

TITLES = {"set_size": "Set size", "coverage": "Coverage (%)", "conflict_rate": "Conflicts (%)"}
PERCENTAGES = {"coverage", "macro_coverage", "empty_rate", "accuracy", "conflict_rate"}
PERCENTAGES |= {"singleton_accuracy"}
BY_CLASS = SHORT, PROTECTED = "Classes that fall clearly short", "Protected classes"
# Sets can also shrink by neglecting rare classes, or by being empty.
OVERVIEW_RATES = {
    "macro_coverage": "Mean class coverage (%)",
    "empty_rate": "Empty (%)",
    "singleton_accuracy": "One class right (%)",
    "conflict_rate": "Conflicts (%)",
}
# Coverage is a constraint and time a cost, so neither has a winner.
BEST: dict[str, Callable[..., float]] = {"set_size": min, "conflict_rate": min, "accuracy": max}
CAVEATS = {
    "eftl": "eftl is the fixed-label variant: it does not choose its labels.",
    "idmne": "idmne is a reconstruction, not checked against its paper.",
}
INTERVALS = f"Brackets hold {CONFIDENCE:.0%} intervals over paired seeds, on one data set"


@dataclass(frozen=True)
class Cell:
    """`estimate` is the figure behind the text, unrounded and with rates as fractions."""

    text: str
    estimate: Estimate | None = None
    best: bool = False


@dataclass(frozen=True)
class Table:
    """The first `text_columns` are names, and the rest figures."""

    title: str
    note: str
    headers: list[str]
    rows: list[list[Cell]]
    text_columns: int = 1


def build_tables(results: Results) -> list[Table]:
    """The overview first, then the tables by task, then the searches' choices and the failures."""
    return [table for table in _tables(results) if table.rows and len(table.headers) > 1]


def describe(results: Results) -> str:
    """How to read every table."""
    seeds = results.seeds
    text = f"Held-out results for seed {seeds[0]}"
    if len(seeds) > 1:
        text = f"Held-out results, as mean ± standard deviation over seeds {seeds[0]}–{seeds[-1]}"
    if results.trials:
        text += f", after {results.trials} search trials for each method on each task."
        if results.unsearched:
            text += f" These had no search: {', '.join(results.unsearched)}."
    else:
        text += ", without a search."
    if results.labels is not None:
        text = text.replace("Held-out results", "Results") + _budgets(results.labels)
    if PAPER in results.scores:
        text += (
            f" {_score_name(PAPER)} is deterministic and fits no temperature, as CP-JDOT's paper "
            "seems to have evaluated."
        )
    if results.failed:
        text += " Where runs failed, (k/n) marks a figure from k of the n seeds."
    on_methods = (CAVEATS[name] for name in results.methods if name in CAVEATS)
    return " ".join([text, *on_methods, *results.caveats])


def _budgets(labels: Mapping[str, int | None]) -> str:
    given = ", ".join(f"{task} {count:,}" for task, count in labels.items() if count is not None)
    text = f" Each seed draws its own test rows, and these many labels: {given}." if given else ""
    if None in labels.values():
        text += (
            " Without data.labels, figures are estimates from the labelled rows, each left out, "
            "whose coverage meets the target by construction."
        )
    return text


def _tables(results: Results) -> Iterator[Table]:
    levels = [(score, alpha) for alpha in results.alphas for score in results.scores]
    yield _overview(results, levels)
    for level in levels:
        yield _by_task(results, Measure("set_size", *level))
    yield _by_task(results, ACCURACY)
    for metric in ("coverage", "conflict_rate"):
        for level in levels:
            yield _by_task(results, Measure(metric, *level))
    yield _short(results)
    yield _protected(results)
    for measure in (*(Measure("set_size", *level) for level in levels), ACCURACY):
        yield _paired(results, measure)
    yield _by_task(results, TRAIN_SECONDS)
    if results.trials:
        yield _choices(results)
    yield _failures(results)


def _overview(results: Results, levels: Sequence[tuple[str, float]]) -> Table:
    size, coverage = results.headline("set_size"), results.headline("coverage")
    columns = {}
    for score, alpha in levels:
        measure = Measure("set_size", score, alpha)
        columns[f"{_score_name(score)} size, α = {alpha:g}"] = _means(
            results, measure, results.tasks
        )
    if len(results.methods) > 1:
        columns[f"Size ÷ {results.reference}"] = [
            Cell("–") if method == results.reference else _ratio(results, method, size)
            for method in results.methods
        ]
    columns["Coverage (%)"] = _means(results, coverage, results.tasks)
    for metric, header in OVERVIEW_RATES.items():
        if results.tasks_with(rate := results.headline(metric)) == results.tasks:
            columns[header] = _means(results, rate, results.tasks)
    columns["Accuracy (%)"] = _means(results, ACCURACY, results.tasks)
    columns["Training (s)"] = _means(results, TRAIN_SECONDS, results.tasks)
    title, note = results.tasks[0], f"The ratio and the rates are for {_level(size)}. {INTERVALS}."
    if len(results.tasks) > 1:
        title, note = "Average over tasks", f"Sizes are geometric means. {note}"
    return _table(title, note, results.methods, list(columns.items()))


def _by_task(results: Results, measure: Measure) -> Table:
    only_some = measure.metric == "conflict_rate"
    tasks = results.tasks_with(measure) if only_some else results.tasks
    columns = [(task, _means(results, measure, [task])) for task in tasks]
    note = "The share of sets that hold two conflicting classes." if only_some else ""
    if len(tasks) > 1:
        columns.append(("Average", _means(results, measure, tasks)))
        if measure.metric == "set_size":
            note = "The average is a geometric mean."
    return _table(_title(measure), note, results.methods, columns)


def _paired(results: Results, measure: Measure) -> Table:
    others = [method for method in results.methods if method != results.reference]
    columns = [
        (task, [_difference(results, method, measure, [task]) for method in others])
        for task in results.tasks
    ]
    if measure.metric == "set_size":
        columns.append(("Average ratio", [_ratio(results, method, measure) for method in others]))
    elif len(results.tasks) > 1:
        columns.append(("Average", [_difference(results, m, measure, None) for m in others]))
    title = f"{_title(measure)}: difference from {results.reference}"
    return _table(title, f"{INTERVALS}, uncorrected for multiple comparisons.", others, columns)


def _short(results: Results) -> Table:
    rows = [
        [Cell(task), Cell(method), Cell(counts(short))]
        for (task, method), classes in results.by_class("classes", "class").items()
        if (short := [row for row in short_classes(classes) if row["clearly"]])
    ]
    note = "Counts are those of an average seed. --protect CLASS guarantees a class's own coverage."
    return Table(SHORT, note, ["Task", "Method", "Coverage"], rows, 3)


def _protected(results: Results) -> Table:
    shares = ("target", "coverage", "unprotected_coverage", "ruled_out")
    headers = [
        "Target",
        "Coverage",
        "Unprotected",
        "Ruled out",
        "Size unprotected",
        "Cases missing",
    ]
    rows = []
    for (task, method), protected in results.by_class("protected", "name").items():
        for row in protected:
            cells = [task, method, row["name"]]
            cells += ["–" if row[key] is None else f"{row[key]:.1%}" for key in shares]
            cells += [f"{row['unprotected_set_size'] or 0:.2f}", f"{row['missing_cases']:,}"]
            rows.append(list(map(Cell, cells)))
    note = "Means over seeds. A class that misses cases is in every set."
    return Table(PROTECTED, note, ["Task", "Method", "Class", *headers], rows, 3)


def _choices(results: Results) -> Table:
    runs = {(r.task, r.method): r for r in results.runs if r.method not in results.unsearched}
    rows = []
    for (task, method), run in runs.items():
        texts = [
            f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in run.point.items()
        ]
        texts += [f"the view of trial {number}" for number in run.views]
        rows.append([Cell(task), Cell(method), Cell(", ".join(texts) or "its own settings")])
    return Table("Settings chosen by the searches", "", ["Task", "Method", "Choice"], rows, 3)


def _failures(results: Results) -> Table:
    rows = [
        [Cell(str(text)) for text in (run.task, run.method, run.seed, run.failure)]
        for run in results.failed
    ]
    return Table("Failed runs", "", ["Task", "Method", "Seed", "Cause"], rows, 4)


def _table(
    title: str, note: str, methods: Sequence[str], columns: Sequence[tuple[str, list[Cell]]]
) -> Table:
    rows = [[Cell(name), *(cells[at] for _, cells in columns)] for at, name in enumerate(methods)]
    return Table(title, note, ["Method", *(header for header, _ in columns)], rows)


def _means(results: Results, measure: Measure, tasks: Sequence[str]) -> list[Cell]:
    """A column. A method that lost seeds cannot be the best: it may have lost its worst."""
    cells = [_cell(results, results.mean(m, measure, tasks), measure) for m in results.methods]
    whole = {
        at: cell.estimate.value
        for at, cell in enumerate(cells)
        if cell.estimate and cell.estimate.seeds == len(results.seeds)
    }
    if measure.metric not in BEST or len(whole) < 2:
        return cells
    best = BEST[measure.metric](whole.values())
    return [replace(cell, best=whole.get(at) == best) for at, cell in enumerate(cells)]


def _difference(results: Results, method: str, measure: Measure, tasks: list[str] | None) -> Cell:
    pair = (results.values(name, measure, tasks) for name in (method, results.reference))
    return _cell(results, paired_difference(*pair), measure, sign="+")


def _ratio(results: Results, method: str, measure: Measure) -> Cell:
    pair = (results.values(name, measure) for name in (method, results.reference))
    return _cell(results, paired_ratio(*pair), Measure("ratio"))


def _cell(results: Results, estimate: Estimate | None, measure: Measure, sign: str = "") -> Cell:
    def number(value: float) -> str:
        scale = 100 if measure.metric in PERCENTAGES else 1
        decimals = {"set_size": 2, "ratio": 3}.get(measure.metric, 1)
        return f"{scale * value:{sign}z.{decimals}f}".replace("-", "−")

    if estimate is None:
        return Cell("failed")
    text = number(estimate.value)
    if estimate.std is not None:
        text += f" ± {number(estimate.std)}"
    if estimate.low is not None and estimate.high is not None:
        text += f" [{number(estimate.low)}, {number(estimate.high)}]"
    if estimate.seeds < len(results.seeds):
        text += f" ({estimate.seeds}/{len(results.seeds)})"
    return Cell(text, estimate)


def _title(measure: Measure) -> str:
    if measure.score is None:
        return "Accuracy (%)" if measure == ACCURACY else "Training time (s)"
    return f"{TITLES[measure.metric]}, {_level(measure)}"


def _level(measure: Measure) -> str:
    return f"{_score_name(str(measure.score))} at α = {measure.alpha:g}"


def _score_name(score: str) -> str:
    return "Paper's APS" if score == PAPER else score.upper()
