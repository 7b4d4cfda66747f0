"""The loader that an MLflow model names. MLflow calls it; it does not import MLflow."""

import logging
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cpjdot.files.storage import read_json
from cpjdot.models.devices import choose_device
from cpjdot.predictor.folder import CARD_FILE
from cpjdot.predictor.inputs import as_samples
from cpjdot.predictor.predictor import Predictor

logger = logging.getLogger(__name__)

READ_PATHS = "CPJDOT_READ_PATHS"
SERVER = "mlflow.pyfunc.scoring_server"


class PyfuncPredictor:
    def __init__(self, predictor: Predictor, *, read_paths: bool = True) -> None:
        self.predictor = predictor
        self.read_paths = read_paths

    def predict(self, data: Any, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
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
    predictor = Predictor.load(folder, trust=trust, device=choose_device())
    return PyfuncPredictor(predictor, read_paths=read_paths)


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
