"""A sweep's sections of the report: its front, history, importances, slices and trials."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pipelines.report import page
from pipelines.report.plots import BLUE, GREY, ORANGE, RED, Plot, plot, shorten
from tune.space import DIRECTIONS, Choices, Space
from tune.sweep.backbones import backbone_sections
from tune.trials import STATE_WORDS, Trial, front, state_counts

VALIDATION_ROWS = (
    "All figures of the search come from validation rows. The chosen trial's are flattered by "
    "having been chosen; rely on the held-out figures above."
)


def search_sections(
    trials: Sequence[Trial],
    winner: Trial,
    space: Space,
    importances: Mapping[str, Mapping[str, float]],
    origin: str = VALIDATION_ROWS,
) -> list[page.Section]:
    """`importances` has each parameter's share, by objective. `origin` explains the figures."""
    chosen = page.table(
        ["Setting", "Task's own (trial 0)", f"Chosen (trial {winner.number})"],
        [[key, trials[0].parameters[key], value] for key, value in winner.parameters.items()],
    )
    note = page.paragraph(f"{count_states(trials)}. {origin}")
    overview: list[page.Block] = [note, chosen]
    if len(space.objectives) > 1:
        points = front(trials, space.objectives)
        overview += [front_plot(trials, winner, space), _trial_table(points, space)]
    slices = []
    for objective in space.objectives:
        history = plot(
            partial(_draw_history, trials, winner, objective),
            f"History of {_words(objective)}",
            "A pruned trial is shown at its last report.",
        )
        overview.append(page.side_by_side(history, _importance(importances[objective], objective)))
        slices += [
            plot(partial(_draw_slice, trials, winner, space, key, objective), key, height=2.6)
            for key in space.parameters
        ]
    return [
        page.Section("Search", overview),
        *backbone_sections(trials, space),
        page.Section("Each setting against the objective", [page.side_by_side(*slices)]),
        page.Section("Trials", [page.folded("All trials", _trial_table(trials, space))]),
    ]


def count_states(trials: Sequence[Trial]) -> str:
    counts = (f"{count} {STATE_WORDS[state]}" for state, count in state_counts(trials).items())
    return f"{len(trials)} trial{'s' * (len(trials) != 1)}: {', '.join(counts)}"


def front_plot(trials: Sequence[Trial], winner: Trial, space: Space) -> Plot:
    across, up = space.objectives[:2]

    def draw(axes: Axes) -> None:
        points = front(trials, space.objectives)
        others = [trial for trial in trials if trial.state == "COMPLETE" and trial not in points]
        for group, form, color, label in (
            (others, "o", GREY, "beaten by another trial"),
            (points, "o-", BLUE, "front"),
        ):
            xs, ys = ([trial.metrics[name] for trial in group] for name in (across, up))
            axes.plot(xs, ys, form, color=color, label=label, markersize=5, drawstyle="steps-post")
        for trial in points:
            position = trial.metrics[across], trial.metrics[up]
            axes.annotate(str(trial.number), position, (6, 6), textcoords="offset points")
        _mark(axes, winner.metrics[across], winner.metrics[up])
        axes.set(xlabel=f"validation {_words(across)}", ylabel=f"validation {_words(up)}")
        axes.margins(0.08)
        axes.legend()

    caption = "Numbers are trials. Run the same command with --pick TRIAL to deploy another."
    return plot(draw, "Trade-off front", caption, width=10.3, height=3.8)


def _draw_history(trials: Sequence[Trial], winner: Trial, objective: str, axes: Axes) -> None:
    _scatter(axes, trials, [trial.number for trial in trials], objective)
    complete = [trial for trial in trials if trial.state == "COMPLETE"]
    better = min if DIRECTIONS[objective] == "minimize" else max
    best = list(accumulate((trial.metrics[objective] for trial in complete), better))
    numbers = [trial.number for trial in complete]
    axes.step([*numbers, len(trials) - 1], [*best, best[-1]], where="post", label="best so far")
    _mark(axes, winner.number, winner.metrics[objective])
    axes.set_xlabel("trial")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(ncols=2)


def _importance(shares: Mapping[str, float], objective: str) -> page.Block:
    if not shares:
        return page.paragraph(
            "No importances are shown: the trials are too few, or differ no more than noise."
        )

    def draw(axes: Axes) -> None:
        bars = axes.barh([shorten(key, 30) for key in shares], list(shares.values()), height=0.6)
        axes.bar_label(bars, fmt="{:.0%}", padding=3)
        axes.invert_yaxis()
        axes.grid(False)
        axes.set(xticks=[], xlim=(0, 1.15 * max(shares.values())))

    caption = "How far each setting tells the best quarter of the trials from the rest (PED-ANOVA)."
    return plot(draw, f"Importance for {_words(objective)}", caption)


def _draw_slice(
    trials: Sequence[Trial], winner: Trial, space: Space, key: str, objective: str, axes: Axes
) -> None:
    domain = space.parameters[key]
    shown = [trial for trial in trials if trial.parameters[key] in domain]
    positions = {trial.number: trial.parameters[key] for trial in shown}
    if isinstance(domain, Choices):
        positions = {number: domain.values.index(value) for number, value in positions.items()}
        axes.set_xticks(range(len(domain.values)), [shorten(str(v)) for v in domain.values])
        axes.set_xlim(-0.5, len(domain.values) - 0.5)
    elif domain.log and shown:
        axes.set_xscale("log")
    _scatter(axes, shown, list(positions.values()), objective)
    if winner.number in positions:
        _mark(axes, positions[winner.number], winner.metrics[objective])


def _scatter(axes: Axes, trials: Sequence[Trial], xs: Sequence[Any], objective: str) -> None:
    placed = list(zip(xs, trials, strict=True))
    for state, face, edge in (("COMPLETE", BLUE, BLUE), ("PRUNED", "none", GREY)):
        if points := [(x, t.metrics[objective]) for x, t in placed if t.state == state]:
            across, up = zip(*points, strict=True)
            axes.scatter(across, up, 22, facecolors=face, edgecolors=edge, label=STATE_WORDS[state])
    if failed := [x for x, trial in placed if trial.state == "FAIL"]:
        top = axes.get_xaxis_transform()
        axes.plot(failed, [0.97] * len(failed), "x", color=RED, transform=top, label="failed")
    axes.set_ylabel(f"validation {_words(objective)}")


def _mark(axes: Axes, x: float, y: float) -> None:
    axes.scatter([x], [y], 150, marker="*", color=ORANGE, label="chosen", zorder=3)


def _trial_table(trials: Sequence[Trial], space: Space) -> page.Block:
    metrics = list(dict.fromkeys([*space.objectives, "coverage", "accuracy"]))
    rows = [
        [
            trial.number,
            STATE_WORDS[trial.state] + (f" ({trial.cause})" if trial.cause else ""),
            *(trial.metrics.get(name) for name in metrics),
            *(trial.parameters[key] for key in space.parameters),
        ]
        for trial in trials
    ]
    headers = ["Trial", "State", *(_words(name).capitalize() for name in metrics)]
    return page.table([*headers, *space.parameters], rows, text_columns=2)


def _words(metric: str) -> str:
    return metric.replace("_", " ")
