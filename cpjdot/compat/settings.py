"""Keep the meaning of stored settings when a setting is added or a default changes.

Give such a setting one line in `SINCE_0_2_0`, with the value under which the code behaves as that
release did. Older settings files, runs, searches, comparisons and models then get that value.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cpjdot.errors import InputError

VERSION_KEY, VERSION = "format_version", 2
DEFAULT_METHOD = "cpjdot-plus"  # of both releases


class Later(NamedTuple):
    """A setting that is new or has a new default, its JSON value as released, and its methods."""

    key: str
    as_released: Any
    methods: tuple[str, ...] = ()  # none means all


SINCE_0_2_0: list[Later] = [
    # data
    Later("data.label_files", []),
    Later("data.random_labels", False),
    Later("data.side_columns", []),
    Later("data.max_classes", None),
    Later("data.reader_version", 1),
    # model
    Later("model.dicom_headers", False),
    Later("model.layers", 0),
    Later("model.tuned_blocks", 0),
    # train
    Later("train.optimizer", "sgd"),
    # method
    Later("method.recipe", "single", ("auto",)),
    Later("method.transport", False, ("auto",)),
    Later("method.lambda_c", 0.01, ("auto",)),
    Later("method.alpha", 0.1, ("auto",)),
    Later("method.classifier", "logistic", ("peer",)),
    # eval
    Later("eval.protect", []),
    Later("eval.track_pictures", False),
]

# The defaults that `cpjdot-plus` had in 0.1.0, and still has under `method.recipe=minibatch`.
MINIBATCH_DEFAULTS: dict[str, Any] = {
    "recipe": "minibatch",
    "lambda_a": 0.1,
    "lambda_cls": 2.0,
    "lambda_c": 0.1,
    "lambda_teacher": 1.0,
    "alpha": 0.05,
    "sigmoid_temperature": 0.5,
    "balancing": 0.8,
    "neighbors": 10,
    "components": None,
    "merged_steps": 1,
    "ridge": 0.0,
}
SINCE_0_1_0: list[Later] = [
    Later("data.heldout_draw", "after_shots"),
    Later("data.group_by", "group"),
    Later("data.group_copies", False),
    Later("data.categorical", []),
    Later("data.file_column", "path"),
    Later("data.label_column", "label"),
    Later("data.skip_masks", False),
    Later("model.affine_bottleneck", False),
    Later("model.image_size", 224),
    Later("model.crop_fraction", 0.875),
    Later("model.mean", [0.485, 0.456, 0.406]),
    Later("model.std", [0.229, 0.224, 0.225]),
    Later("model.white_level", "format"),
    Later("model.precision", "float32"),
    *(Later(f"method.{k}", value, ("cpjdot-plus",)) for k, value in MINIBATCH_DEFAULTS.items()),
    Later("eval.pictures", 0),
    Later("eval.confidence", None),
]

# Both releases wrote all of these keys, which tells their files from those written by hand.
_WRITTEN_NAMES = {
    "data": "source target unlabeled root lists encoding feature_columns skip_unreadable shots "
    "validation_fraction heldout_fraction split_seed heldout_seed class_groups conflicts",
    "model": "hidden standardize backbone weights frozen image_size crop_fraction mean std "
    "batch_norm",
    "train": "steps batch_size learning_rate backbone_rate_factor rate_decay momentum weight_decay "
    "feature_dropout feature_noise reports workers mixed_precision",
    "method": "name",
    "eval": "alpha extra_alphas score randomized never_empty raps_penalty raps_free_ranks "
    "saps_weight conflict_penalty calibration temperature per_group repeats",
}
RELEASED_KEYS = frozenset(
    f"{section}.{name}" for section, names in _WRITTEN_NAMES.items() for name in names.split()
) | {"seed"}


def released_values(method: str | None = None, release: str = "0.1.0") -> dict[str, Any]:
    """Return the values under which a method behaves as in a release, by dotted key.

    Without a method, return those that all methods share.
    """
    lines = SINCE_0_2_0 + SINCE_0_1_0 if release == "0.1.0" else SINCE_0_2_0
    return {key: value for key, value, methods in lines if not methods or method in methods}


def upgrade_stored(stored: Mapping[str, Any], method: str | None = None) -> dict[str, Any]:
    """Add the later settings that stored dotted settings lack, with their values as released.

    Only the stored sections are filled. Give the `method` if the settings do not name it.
    """
    sections = {key.partition(".")[0] for key in stored}
    later = released_values(stored.get("method.name", method))
    return {k: v for k, v in later.items() if k.partition(".")[0] in sections} | dict(stored)


def upgrade_section(
    section: str, stored: Mapping[str, Any], method: str | None = None
) -> dict[str, Any]:
    """Apply `upgrade_stored` to one section that was stored on its own, as in a model's card."""
    dotted = upgrade_stored({f"{section}.{name}": value for name, value in stored.items()}, method)
    return {key.partition(".")[2]: value for key, value in dotted.items()}


def upgrade_file(values: Mapping[str, Any], file: Path) -> dict[str, Any]:
    """Return the dotted settings that a file stands for. One written by hand is left as it is."""
    values = dict(values)
    is_written = values.keys() >= RELEASED_KEYS
    version = values.pop(VERSION_KEY, 1 if is_written else VERSION)  # 0.1.0 wrote no version
    if type(version) is not int or not 1 <= version <= VERSION:
        raise InputError(
            f"{file} has {VERSION_KEY} {version!r}, and this release reads 1 to {VERSION}. "
            "Upgrade cpjdot, or correct that line."
        )
    if version == VERSION and not is_written:
        return values
    release = "0.1.0" if version == 1 else "0.2.0"
    return released_values(values.get("method.name", DEFAULT_METHOD), release) | values


def values_to_restore(
    stored: Mapping[str, Any],
    asked: Mapping[str, Any],
    defaults: Mapping[str, Any],
    given: Collection[str],
) -> dict[str, Any]:
    """Find the released values that a stored job ran with, and that `asked` has moved away from.

    A move that the user made is left out: one on the command line (`given`), or one of a stored
    setting to a value other than its default.
    """
    method = asked["method.name"]
    ran = upgrade_stored(stored, method)
    return {
        key: value
        for release in ("0.1.0", "0.2.0")
        for key, value in released_values(method, release).items()
        if key in ran and key not in given and ran[key] == value != asked[key]
        if key not in stored or asked[key] == defaults[key]
    }


def grid_values_to_restore(stored: Mapping[str, Any], given: Collection[str]) -> dict[str, Any]:
    """Return the stored weights of method `cpjdot`, which 0.1.0's shipped grids set otherwise."""
    weights = {"method.lambda_a", "method.lambda_cls"} - {*given}
    return {key: stored[key] for key in weights} if stored.get("method.name") == "cpjdot" else {}
