"""The page: its server's refusals, and a person's session in a real browser, all on loopback."""

import re
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from werkzeug import Response
from werkzeug.serving import make_server

from cpjdot.data.load import load_task
from pipelines.label.__main__ import draw_sheet
from pipelines.label.page import new_app
from tests.photos import write_photos

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


def application(clinic, count=5):
    settings = clinic.settings()
    return new_app(draw_sheet(settings, count), settings.model, "secret")


@pytest.mark.parametrize(
    ("address", "options", "status"),
    [
        ("/guess/answer", {}, 404),
        ("/secret/answer", {"headers": {"Host": "other.test"}}, 400),
        ("/secret/answer", {"headers": {"Origin": "http://localhost:81"}}, 403),
        ("/secret/answer", {"headers": {"Sec-Fetch-Site": "same-site"}}, 403),
        ("/secret/answer", {"content_type": "text/plain"}, 415),
        ("/secret/answer", {"json": {"at": -1, "class": 0}}, 400),
        ("/secret/answer", {"json": {"at": 0, "class": 3}}, 400),
        ("/secret/answer", {"json": {"at": 0, "class": "well"}}, 400),
    ],
)
def test_a_request_that_is_not_the_pages_own_changes_nothing(clinic, address, options, status):
    client, proper = application(clinic).test_client(), {"json": {"at": 0, "class": 2}}
    assert client.post(address, **proper | options).status_code == status
    assert set(clinic.read().label) == {""}
    assert client.post("/secret/answer", **proper).json["done"] == 1


def test_no_answer_overwrites_one_from_a_spreadsheet_or_another_tab(clinic):
    client = application(clinic).test_client()
    clinic.read().assign(label=["well", "", "well", "", ""]).to_csv(clinic.sheet, index=False)
    assert "already" in client.post("/secret/answer", json={"at": 0, "class": 0}).json["error"]
    assert client.post("/secret/answer", json={"at": 1, "class": 0}).json["sample"]["at"] == 3
    assert clinic.read().label.tolist() == ["well", "'+", "well", "", ""]
    for _ in range(2):
        client.post("/secret/undo", json={})
    assert clinic.read().label.tolist() == ["well", "", "well", "", ""]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if BROWSER is None:
        pytest.skip("needs Chromium")
    # No name resolves, so the browser's own services cannot reach anything either.
    flags = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER, args=flags)


@contextmanager
def serving(app):
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()


def reaches(page, progress):
    page.locator("#progress").get_by_text(progress, exact=True).wait_for()


def test_rows_are_labelled_by_keys_and_buttons_and_a_kill_loses_none(browser, clinic):
    command = [sys.executable, "-m", "cpjdot", "label", *clinic.flags, "--count=5"]
    here, page = Path(__file__).parents[3], browser.new_page()
    with subprocess.Popen(command, cwd=here, stdout=subprocess.PIPE, text=True) as server:
        try:
            line = next(line for line in server.stdout if line.startswith("Open"))
            page.goto(re.search(r"http://127\.0\.0\.1:\S+", line)[0])
            reaches(page, "0 of 5")
            assert page.locator("#classes bdi").all_inner_texts() == list(clinic.classes)
            seen = []
            for key, progress in (("1", "1 of 5"), ("3", "2 of 5"), ("Backspace", "1 of 5")):
                seen.append(page.inner_text("#name"))
                site = ("<i>arm", "leg")[int(seen[-1]) % 2]
                assert page.locator("#cells td").first.inner_text() == site
                page.keyboard.press(key)
                reaches(page, progress)
            assert page.inner_text("#name") == seen[1] and not page.locator("b, i").count()
            page.get_by_role("button", name="ill").click()
            reaches(page, "2 of 5")
            page.keyboard.press("?")
            reaches(page, "3 of 5 (1 cannot tell)")
        finally:
            server.kill()
    page.keyboard.press("1")
    page.get_by_text("Not saved").wait_for()
    task = load_task(clinic.settings())
    given = zip(task.validation.ids, task.validation.labels, strict=True)
    assert {name: task.classes[at] for name, at in given} == {seen[0]: "+", seen[1]: "<b>ill</b>"}
    assert draw_sheet(clinic.settings(), None).answers()[2:] == ["?", None, None]


TRY_FROM_ANOTHER_SITE = """async (address) => {
  const works = (promise) => promise.then(() => true, () => false);
  const post = {method: "POST", body: JSON.stringify({at: 0, class: 0})};
  await works(fetch(address + "answer", {...post, mode: "no-cors"}));
  return Promise.all([
    works(fetch(address + "answer", {...post, headers: {"Content-Type": "application/json"}})),
    works(fetch(address + "state").then((response) => response.json())),
    works(Object.assign(new Image(), {src: address + "image/0"}).decode()),
  ]);
}"""


def test_images_are_shown_to_the_page_and_to_no_other_site(browser, clinic, tmp_path):
    write_photos(tmp_path / "old", 6)
    for path in map(Path, write_photos(tmp_path / "new", 6, seed=1).paths):
        path.rename(tmp_path / "new" / path.name)
    clinic.flags[:2] = f"--source={tmp_path / 'old'}", f"--target={tmp_path / 'new'}"
    page, blank = browser.new_page(), Response("<p>Another site", mimetype="text/html")
    with serving(application(clinic, 2)) as ours, serving(blank) as other:
        page.goto(other)
        assert page.evaluate(TRY_FROM_ANOTHER_SITE, f"{ours}/secret/") == [False] * 3
        page.goto(f"{ours}/secret/")
        reaches(page, "0 of 2")
        assert page.locator("#image").evaluate("image => image.naturalWidth") == 20
        assert page.evaluate(TRY_FROM_ANOTHER_SITE, f"{ours}/secret/")[1:] == [True, True]
        page.reload()
        reaches(page, "1 of 2")
        page.keyboard.press("2")
        page.get_by_text("Every drawn sample has an answer").wait_for()
    assert clinic.read().label.tolist() == ["blue", "green"]
