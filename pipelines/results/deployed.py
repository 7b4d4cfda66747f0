"""Say what a deployed model promises and what its sets hold, and spell the commands that use it."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cpjdot.conformal.audit import clearly_short
from cpjdot.names import counted, listing
from cpjdot.predictor import Prediction, Predictor
from cpjdot.predictor.folder import ModelCard
from pipelines.command.program import program
from pipelines.results.headline import counts, protect_flag

PROMISED_FOR = {
    "marginal": "That is over all classes together, and not for each class or sample",
    "class": "That holds for each class, but not for each sample",
    "class_group": "That holds for each class group, but not for each class or sample",
}


def describe_promise(
    predictor: Predictor, alpha: float, confidence: float | None, model: str
) -> list[str]:
    """State the guarantee, and name the classes that fall clearly short on the model's own labels.

    `model` is the model's folder, for the command that protects them.
    """
    card, labels = predictor.card, predictor.calibration_labels
    sure = f", with {100 * confidence:g}% confidence" if confidence else ""
    if confidence and len(card.strata.names) > 1:
        sure += f" for each of {listing(card.strata.names)}"
    lines = [
        f"At least {100 * (1 - alpha):g}% of the sets hold the true class{sure}, if the samples "
        f"are like the {len(labels):,} that calibrated the model. "
        f"{PROMISED_FOR[card.eval.calibration]}: a set of one class can be wrong more often."
    ]
    lines += [
        f"Protected: at least {100 * (1 - own.alpha(alpha)):g}% of the cases of {own.name} have "
        f"their class in the set. It is calibrated on {np.isin(labels, own.members).sum():,}."
        for own in card.strata.protected
    ]
    covered = predictor.head.covers_own_rows(card, alpha, confidence)
    if short := clearly_short(covered, labels, card.classes, card.strata.class_alphas(alpha)):
        text = (
            f"Among its own labels, these classes are clearly covered less often: {counts(short)}."
        )
        command = protect_command(model, short, card)
        lines.append(f"{text} To guarantee one:\n    {command}" if command else text)
    return lines


def describe_sets(prediction: Prediction, card: ModelCard) -> list[str]:
    """Count the sets by size, and those that rule out each protected class."""
    sizes = prediction.mask.sum(1)
    if not len(sizes):
        return ["There were no samples."]
    empty = int((sizes == 0).sum())
    lines = [
        f"{counted(len(sizes), 'set')}, of mean size {sizes.mean():.2f}; with one class: "
        f"{(sizes == 1).sum():,}" + (f"; empty, and so a miss: {empty:,}." if empty else ".")
    ]
    for own in card.strata.protected:
        ruled_out = ~prediction.mask[:, own.members].any(1)
        lines.append(
            f"The protected {own.name} is ruled out for {ruled_out.sum():,} of them "
            f"({ruled_out.mean():.0%}), and stays possible for the others."
        )
    return lines


def recalibrate_command(*arguments: str) -> str:
    return shlex.join([*program("pipelines.recalibrate"), *arguments])


def protect_command(model: str, short: Sequence[Mapping[str, Any]], card: ModelCard) -> str | None:
    """Spell the command that protects the most missed `short` class that shares a stratum."""
    strata = card.strata
    shared = np.bincount(strata.of_class)[strata.of_class] > 1
    for row in sorted(short, key=lambda row: row["covered"] - row["rows"]):
        if shared[card.classes.index(row["class"])]:
            out = shlex.quote(f"--out={Path(model).resolve().name}-protected")
            return f"{recalibrate_command(model)} {protect_flag(row['class'])} {out}"
    return None


def example_request(card: ModelCard, url: str) -> str:
    """Spell a shell command that sends the file `photo.jpg` or `samples.csv`."""
    post = f"curl -s {url} -H"
    if not card.takes_images:
        return f"{post} 'Content-Type: text/csv' --data-binary @samples.csv"
    body = """printf '{"inputs": ["%s"]}' "$(base64 < photo.jpg | tr -d '\\n')\""""
    return f"{body} | {post} 'Content-Type: application/json' --data @-"
