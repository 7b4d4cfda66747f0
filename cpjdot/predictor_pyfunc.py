"""The loader that an MLflow model names. MLflow calls it; it does not import MLflow."""

import io
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cpjdot.errors import InputError
from cpjdot.files.storage import read_json
from cpjdot.names import name_key
from cpjdot.predictor.folder import CARD_FILE, ModelCard
from cpjdot.predictor.inputs import TEXT_COLUMNS, as_samples
from cpjdot.predictor.predictor import Predictor

READ_PATHS = "CPJDOT_READ_PATHS"
SERVER = "mlflow.pyfunc.scoring_server"


class PyfuncPredictor:
    def __init__(self, predictor: Predictor, *, read_paths: bool = True) -> None:
        self.predictor = predictor
        self.read_paths = read_paths

    def predict(self, data: Any, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        if isinstance(data, io.StringIO):
            data = _read_csv(data, self.predictor.card)
        samples = as_samples(data, self.predictor.card, read_paths=self.read_paths)
        alpha, confidence = ((params or {}).get(name) for name in ("alpha", "confidence"))
        return self.predictor.predict(samples, alpha, confidence=confidence).to_frame()

    def get_raw_model(self) -> Predictor:
        return self.predictor


def _load_pyfunc(folder: str, model_config: Mapping[str, Any] | None = None) -> PyfuncPredictor:
    # Any word but a clear yes turns paths off, so that a typing mistake exposes no files.
    allowed = os.environ.get(READ_PATHS, "true").strip().lower() in ("true", "1", "yes")
    read_paths = allowed and (model_config or {}).get("read_paths", True) is True
    if f"{SERVER}.app" in sys.modules:
        # This process serves this model alone. Its parser would make the id 007 a number, unless
        # the signature fixed the input's columns, which would bar every other form of input.
        vars(sys.modules[SERVER])["parse_csv_input"] = lambda csv_input, schema=None: csv_input
    # Opening an MLflow model runs whatever code it names, so its backbones are already trusted.
    card = read_json(Path(folder) / CARD_FILE)
    parts = card, *card.get("more_backbones", ())
    trust = ",".join(part.get("model", {}).get("backbone", "") for part in parts)
    return PyfuncPredictor(Predictor.load(folder, trust=trust), read_paths=read_paths)


def _read_csv(request: io.StringIO, card: ModelCard) -> pd.DataFrame:
    """Ids, images and categories stay as written. Other columns are parsed as MLflow does."""
    try:
        written = pd.read_csv(request, dtype=str, keep_default_na=False)
        request.seek(0)
        frame = pd.read_csv(request)
    except ValueError:
        raise InputError("The request is not CSV. Send a header, and rows of its length.") from None
    keys = {*TEXT_COLUMNS, *map(name_key, card.coding.category_names if card.coding else ())}
    texts = [column for column in frame if name_key(column) in keys]
    frame[texts] = written[texts]
    return frame
