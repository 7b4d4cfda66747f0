"""Say what a deployed model promises and what its sets hold, and spell the commands that use it."""

import shlex
from collections.abc import Sequence

import numpy as np

from cpjdot.conformal.audit import short_classes
from cpjdot.names import counted, listing
from cpjdot.predictor import Prediction, Predictor
from cpjdot.predictor.folder import ModelCard
from pipelines.command.program import program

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
    if short := short_classes(covered, labels, card.strata.class_alphas(alpha)):
        counts = listing(f"{card.classes[at]} ({hits:,} of {rows:,})" for at, hits, rows in short)
        lines.append(
            f"Among those samples, these classes are clearly covered less often: {counts}. "
            f"To guarantee one:\n    {protect_command(model, card.classes[short[0][0]])}"
        )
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


def recalibrate_command(model: str, *arguments: str, out: str = "recalibrated") -> str:
    return shlex.join([*program("pipelines.recalibrate"), model, *arguments, "--out", out])


def protect_command(model: str, name: str) -> str:
    # With `=`, a class such as -1 is not taken for a flag.
    flag: Sequence[str] = [f"--protect={name}"] if name.startswith("-") else ["--protect", name]
    return recalibrate_command(model, *flag, out="protected")


def example_request(card: ModelCard, url: str) -> str:
    """Spell a shell command that sends the file `photo.jpg` or `samples.csv`."""
    post = f"curl -s {url} -H"
    if not card.takes_images:
        return f"{post} 'Content-Type: text/csv' --data-binary @samples.csv"
    body = """printf '{"inputs": ["%s"]}' "$(base64 < photo.jpg | tr -d '\\n')\""""
    return f"{body} | {post} 'Content-Type: application/json' --data @-"
