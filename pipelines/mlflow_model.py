"""A model folder as an MLflow pyfunc model. No tracking store is involved."""

import os
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import cpjdot
from cpjdot.errors import InputError
from cpjdot.predictor.folder import find_model_folder, read_model

# What predicting imports. cpjdot itself travels inside the model, as no index need have it.
REQUIREMENTS = (
    *("charset-normalizer", "numpy", "pandas", "pillow", "pyarrow", "pydantic", "safetensors"),
    *("scipy", "torch", "torchvision", "tqdm"),
)


def save_mlflow_model(model_folder: str | Path, destination: str | Path) -> None:
    """Write the directory that `mlflow.pyfunc.load_model` opens, in place of an earlier one."""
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
            # The predictor checks its own input, which can take several forms.
            signature=ModelSignature(
                params=ParamSchema([ParamSpec(name, "double", at) for name, at in levels.items()])
            ),
            pip_requirements=[f"{name}=={version(name).split('+')[0]}" for name in REQUIREMENTS],
            metadata={"classes": list(card.classes), "score": card.eval.variant},
        )
        if destination.exists():
            destination.rename(Path(scratch) / "old")
        staged.rename(destination)


def _is_replaceable(path: Path) -> bool:
    return path.is_dir() and ((path / "MLmodel").exists() or not any(path.iterdir()))
