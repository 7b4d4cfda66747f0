"""The labelling page: a small server on loopback that only its own page can talk to."""

import io
import logging
import os
import secrets
import socket
import threading
from contextlib import suppress
from typing import Any

import numpy as np
from flask import Flask, Response, abort, request
from werkzeug.serving import make_server

from cpjdot.data.domain import Domain
from cpjdot.data.images.decoding import open_image
from cpjdot.data.images.levels import level_rule
from cpjdot.errors import InputError
from cpjdot.settings.model import ModelSettings
from pipelines.label.sheet import Sheet

HOST = "127.0.0.1"
LONGEST_SIDE, MOST_CELLS = 2048, 200
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def serve(sheet: Sheet, model: ModelSettings, port: int) -> None:
    """Serve the page until Ctrl+C."""
    secret = secrets.token_urlsafe(16)
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise InputError(f"Cannot serve on port {port} ({cause}). Change or drop --port.") from None
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with listener, suppress(KeyboardInterrupt):
        app, port = new_app(sheet, model, secret), listener.getsockname()[1]
        server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
        print(f"Open http://{HOST}:{port}/{secret}/", flush=True)
        print("Each answer is saved at once. Press Ctrl+C here when you are done.", flush=True)
        server.serve_forever()


def new_app(sheet: Sheet, model: ModelSettings, secret: str) -> Flask:
    """Make the page's application. All its addresses start with the `secret`.

    That keeps out other users of this machine. Other sites in the browser are also refused by
    name, even if they learn it.
    """
    app = Flask(__name__, static_url_path=f"/{secret}")
    app.config.update(TRUSTED_HOSTS=[HOST, "localhost"], MAX_CONTENT_LENGTH=1024)
    lock, given = threading.Lock(), list[int]()
    # A person should see a scan as a viewer shows it.
    levels = "window" if model.white_level == "auto" else level_rule(model)

    @app.before_request
    def refuse_other_sites() -> None:
        is_own = request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        is_visit = request.endpoint == "page"  # a link may lead to the page, which holds no data
        if request.origin not in (None, f"http://{request.host}") or not (is_own or is_visit):
            abort(403)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(HEADERS)
        return response

    @app.errorhandler(InputError)
    @app.errorhandler(OSError)
    def explain(error: Exception) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 500

    @app.get(f"/{secret}/")
    def page() -> Response:
        return app.send_static_file("page.html")

    @app.get(f"/{secret}/state")
    def state() -> dict[str, Any]:
        answers = sheet.answers()
        at = answers.index(None) if None in answers else None
        return {
            "classes": sheet.classes,
            "total": len(answers),
            "done": len(answers) - answers.count(None),
            "unsure": answers.count(sheet.cannot_tell),
            "last": answers[given[-1]] if given else None,
            "sample": None if at is None else _shown(sheet.samples, at),
        }

    @app.get(f"/{secret}/image/<int:at>")
    def image(at: int) -> Response:
        if sheet.samples.paths is None or at >= len(sheet.samples):
            abort(404)
        picture = open_image(sheet.samples.paths[at], at_least=LONGEST_SIDE, levels=levels)
        picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
        picture.save(file := io.BytesIO(), "PNG", compress_level=1)
        return Response(file.getvalue(), mimetype="image/png")

    @app.post(f"/{secret}/answer")
    def answer() -> dict[str, Any]:
        """Take {"at": a place in the draw, "class": a class's number, or null for cannot tell}."""
        match request.get_json():
            case {"at": int(at), "class": None}:
                label = sheet.cannot_tell
            case {"at": int(at), "class": int(number)} if 0 <= number < len(sheet.classes):
                label = sheet.classes[number]
            case _:
                abort(400)
        if not 0 <= at < len(sheet.samples):
            abort(400)
        with lock:
            if sheet.answers()[at] is not None:  # as from a second tab
                raise InputError("That sample has an answer already. Reload the page.")
            sheet.write({at: label})
            given.append(at)
            return state()

    @app.post(f"/{secret}/undo")
    def undo() -> dict[str, Any]:
        request.get_json()  # which a plain form cannot send
        with lock:
            if given:
                sheet.write({given[-1]: None})
                given.pop()
            return state()

    return app


def _shown(samples: Domain, at: int) -> dict[str, Any]:
    """Describe a sample by its own named cells. An embedding has none that a person could read."""
    cells: list[tuple[str, str | None]] = []
    if samples.side_cells is not None:
        cells += zip(samples.side_names, samples.side_cells[at], strict=True)
    if samples.categories is not None:
        cells += zip(samples.category_names, samples.categories[at], strict=True)
    if samples.features is not None and samples.feature_names:
        numbers = (
            None if np.isnan(value) else np.format_float_positional(value, trim="-")
            for value in samples.features[at]
        )
        cells += zip(samples.feature_names, numbers, strict=True)
    has_image = samples.paths is not None
    return {"at": at, "id": samples.ids[at], "image": has_image, "cells": cells[:MOST_CELLS]}
