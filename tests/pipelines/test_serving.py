"""A real `mlflow models serve` on loopback."""

import base64
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from PIL import Image

from pipelines.mlflow_model import save_mlflow_model
from tests.deployed import deploy
from tests.photos import embedded, photo_settings, photo_task
from tests.ports import free_port


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """The predictor, a JPEG, and a function that posts a request to the model's server."""
    folder = tmp_path_factory.mktemp("served")
    task, settings = photo_task(folder), photo_settings(model__frozen=True, train__workers=0)
    predictor = deploy(settings, embedded(task, settings))
    predictor.save(folder / "model")
    save_mlflow_model(folder / "model", folder / "mlflow", read_paths=False)
    Image.open(task.validation.paths[0]).resize((640, 480)).save(folder / "photo.jpg")
    port = free_port()

    def post(body, kind="application/json"):
        body = body if isinstance(body, str) else json.dumps(body)
        request = Request(
            f"http://127.0.0.1:{port}/invocations", body.encode(), {"Content-Type": kind}
        )
        try:
            with build_opener(ProxyHandler({})).open(request) as response:
                return json.load(response)["predictions"]
        except HTTPError as error:
            with error:
                return error.code, error.read().decode()

    flags = f"models serve -m mlflow --env-manager local --host 127.0.0.1 --port {port}"
    programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *flags.split()],
        cwd=folder,
        env=os.environ | {"PATH": programs, "PYTHONPATH": str(Path(__file__).parents[2])},
        start_new_session=True,
    )
    try:
        for _ in range(3000):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            assert server.poll() is None
            time.sleep(0.2)
        yield predictor, folder / "photo.jpg", post
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def test_a_photo_in_base64_gets_the_set_that_its_file_gets(served):
    predictor, photo, post = served
    text = base64.b64encode(photo.read_bytes()).decode()
    expected = predictor.predict([photo], 0.3).to_frame().drop(columns="id").iloc[0].to_dict()
    names = expected.pop("set")
    record = {"id": "007", "image": text}
    for form in ({"inputs": [text]}, {"inputs": record}, {"dataframe_records": [record]}):
        [answer] = post({**form, "params": {"alpha": 0.3}})
        assert answer.pop("id") == ("0" if form == {"inputs": [text]} else "007")
        assert answer.pop("set") == names
        assert answer == pytest.approx(expected)

    from mlflow.models import Model

    outputs = Model.load(photo.parent / "mlflow").get_output_schema().input_names()
    assert outputs == list(predictor.predict([photo]).to_frame())


def test_ids_in_csv_stay_as_written(served):
    _, photo, post = served
    text = base64.b64encode(photo.read_bytes()).decode()
    answers = post(f"ID,image\n007,{text}\n1e3,{text}\nNA,{text}\n", "text/csv")
    assert [answer["id"] for answer in answers] == ["007", "1e3", "NA"]


def test_errors_say_why_and_do_not_echo(served):
    _, photo, post = served
    text = base64.b64encode(photo.read_bytes()).decode()
    for inputs, cause in (
        ([text[:1000]], "Cannot read the image"),
        (str(photo), "cannot be a path"),
    ):
        status, message = post({"inputs": inputs})
        assert (status, cause in message) == (400, True)
        assert text[100:130] not in message
        assert str(photo) not in message
