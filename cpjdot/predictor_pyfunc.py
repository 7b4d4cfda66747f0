"""The loader that an MLflow model names. MLflow calls it; it does not import MLflow."""

import io
import logging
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

logger = logging.getLogger(__name__)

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
        _take_over_csv_parsing(sys.modules[SERVER])
    # Opening an MLflow model runs whatever code it names, so its backbones are already trusted.
    card = read_json(Path(folder) / CARD_FILE)
    parts = card, *card.get("more_backbones", ())
    trust = ",".join(part.get("model", {}).get("backbone", "") for part in parts)
    return PyfuncPredictor(Predictor.load(folder, trust=trust), read_paths=read_paths)


def _take_over_csv_parsing(server: Any) -> None:
    """Have the server, which serves this model alone, pass CSV requests on as text.

    Its parser would make the id 007 a number, unless the signature fixed the input's columns,
    which would bar every other form of input. MLflow has no public way to replace the parser.
    """
    if hasattr(server, "parse_csv_input"):
        server.parse_csv_input = lambda csv_input, *_, **__: csv_input
    else:
        logger.warning(
            "This release of MLflow parses CSV requests itself, so an id or a category such as "
            "007 becomes the number 7. Send JSON, or serve with the release that the model pins."
        )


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
