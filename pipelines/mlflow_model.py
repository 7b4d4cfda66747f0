"""A model folder as an MLflow pyfunc model. No tracking store is involved."""

import os
import tempfile
import warnings
from importlib.metadata import distributions, version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cpjdot
from cpjdot.errors import InputError
from cpjdot.files.hub import library
from cpjdot.predictor.folder import ModelCard, find_model_folder, read_model

if TYPE_CHECKING:
    from mlflow.types import Schema

# What predicting imports. cpjdot itself travels inside the model, as no index need have it.
REQUIREMENTS = (
    *("charset-normalizer", "numpy", "pandas", "pillow", "pyarrow", "pydantic", "safetensors"),
    *("openpyxl", "scipy", "torch", "torchvision", "tqdm"),
)
# Optional. All but the first decode compressed files.
DICOM_LIBRARIES = (
    *("pydicom", "pylibjpeg", "pylibjpeg-libjpeg", "pylibjpeg-openjpeg", "pylibjpeg-rle"),
    *("pyjpegls", "python-gdcm"),
)


def save_mlflow_model(
    model_folder: str | Path, destination: str | Path, *, read_paths: bool = True
) -> None:
    """Write the directory that `mlflow.pyfunc.load_model` opens and `mlflow models serve` serves.

    Parameters
    ----------
    model_folder : str or Path
        A model folder, or that of a finished run or search.
    destination : str or Path
        A new or empty folder, or an earlier MLflow model, which is replaced.
    read_paths : bool, default True
        Whether inputs may name files on the machine that runs the model.

    Raises
    ------
    InputError
        If there is no sound model in `model_folder`, or `destination` holds other files.

    Examples
    --------
    >>> from pathlib import Path
    >>> from pipelines.mlflow_model import save_mlflow_model
    >>> save_mlflow_model("runs/digits", "runs/digits-exported", read_paths=False)
    >>> Path("runs/digits-exported/MLmodel").exists()
    True
    """
    folder = find_model_folder(Path(model_folder).expanduser())
    destination = Path(destination).expanduser()
    card, _ = read_model(folder)
    if destination.exists() and not _is_replaceable(destination):
        raise InputError(f"{destination} exists, and is not an MLflow model. Choose another path.")

    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    levels = {"alpha": card.eval.alpha, "confidence": card.eval.confidence or 0.0}
    destination.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(".partial", ".", destination.parent) as scratch,
        warnings.catch_warnings(),
    ):
        # An example would put a sample of the user's data into the model.
        warnings.filterwarnings("ignore", ".*input example was not provided")
        staged = Path(scratch) / "new"
        mlflow.pyfunc.save_model(
            str(staged),
            loader_module="cpjdot.predictor_pyfunc",
            data_path=str(folder),
            code_paths=[str(Path(cpjdot.__file__).parent)],
            model_config={"read_paths": read_paths},
            # Without inputs: the predictor checks its own, which can take several forms.
            signature=ModelSignature(
                outputs=_outputs(card),
                params=ParamSchema([ParamSpec(name, "double", at) for name, at in levels.items()]),
            ),
            pip_requirements=_requirements(card),
            metadata={
                "classes": list(card.classes),
                "score": card.eval.variant,
                "protect": list(card.eval.protect),
            },
        )
        if destination.exists():
            destination.rename(Path(scratch) / "old")
        staged.rename(destination)


def _outputs(card: ModelCard) -> "Schema":
    """The columns of `Prediction.to_frame`."""
    from mlflow.types import ColSpec, DataType, Schema
    from mlflow.types.schema import Array

    kinds: dict[str, Any] = {"id": "string", "set": Array(DataType.string)}
    kinds |= {"set_size": "long", "top_class": "string"}
    kinds |= {f"{kind}_{name}": "double" for kind in ("p", "pvalue") for name in card.classes}
    return Schema([ColSpec(kind, name) for name, kind in kinds.items()])


def _requirements(card: ModelCard) -> list[str]:
    """Pins of what this model imports. An optional library is pinned if it is installed."""
    names = {*REQUIREMENTS}
    more = card.more_backbones
    for config in (card.backbone_config, *(backbone["backbone_config"] for backbone in more)):
        if config is not None:
            names |= {library(config), "huggingface-hub"}
    if card.takes_images:
        names |= {name for name in DICOM_LIBRARIES if any(distributions(name=name))}
    return [f"{name}=={version(name).split('+')[0]}" for name in sorted(names)]


def _is_replaceable(path: Path) -> bool:
    return path.is_dir() and ((path / "MLmodel").exists() or not any(path.iterdir()))
