import base64
import json
import shutil
import stat
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest

from cluster.dashboard import Dashboard, access_folder
from rl_platform.watching.hosting import page_folder
from tests.support.tiny_sweeps import run_to_end
from tuning.sweeps.store.folder import State

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, token=None):
    headers = {"Authorization": f"Bearer {token}"} if token is not None else {}
    try:
        with OPENER.open(urllib.request.Request(url, headers=headers), timeout=120) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def server_of(folder):
    return psutil.Process(json.loads((page_folder(folder.path) / "server.json").read_text())["pid"])


def pretend_ray(folder):
    access = access_folder(folder.path)
    access.mkdir()
    (access / "token").write_text("rays-token")
    Dashboard("node7", 4321, str(access / "token")).save(access)


def test_the_page_is_on_loopback_and_needs_a_token(training, cli):
    folder = training.folder
    found = cli("dashboard", folder.path, "--json").json
    url, file = found["url"], Path(found["token_file"])
    assert found["curves"] == {key: found[key] for key in ("url", "host", "token_file", "tunnel")}
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    for wrong in (None, "", "wrong", "é"):
        code, page = fetch(url, wrong)
        assert code == 401 and "alert" not in page.replace('role="alert"', "")
    code, page = fetch(url, file.read_text())
    assert code == 200 and "25% of training" in page and "<script>alert" not in page
    assert fetch(f"{url}/sweep.json", file.read_text())[0] == 404
    server = server_of(folder)
    assert {c.laddr.ip for c in server.net_connections()} == {"127.0.0.1"}
    assert not any("torch" in part.path for part in server.memory_maps())

    pretend_ray(folder)
    again = cli("dashboard", folder.path, "--json").json
    assert (again["url"], again["host"]) == ("http://127.0.0.1:4321", "node7")
    assert again["curves"] == found["curves"] and server_of(folder) == server
    assert fetch(url, "rays-token")[0] == 200


def test_the_server_ends_with_the_sweep(training, cli):
    folder = training.folder
    assert "Learning curves: http://127.0.0.1:" in cli("dashboard", folder.path).out
    server = server_of(folder)
    run_to_end(training)
    assert server.wait(120) == 0
    assert not (page_folder(folder.path) / "token").exists()
    assert cli("dashboard", folder.path).code == 1


def test_a_script_that_waits_for_ray_is_not_given_another_address(training, cli):
    access_folder(training.folder.path).mkdir()
    result = cli("dashboard", training.folder.path, "--json")
    assert (result.code, result.out) == (1, "")


@pytest.mark.browser
def test_curves_move_in_a_browser(training, cli):
    from playwright.sync_api import expect, sync_playwright

    folder, width = training.folder, 360
    pretend_ray(folder)
    url = cli("dashboard", folder.path, "--json").json["curves"]["url"]
    requests, complaints = [], []
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: complaints.append(str(message)))
        page.goto(url, timeout=120_000)

        def sign_in(token):
            page.get_by_label("token").fill(token)
            page.get_by_role("button", name="Sign in").click()

        sign_in("wrong")
        expect(page.get_by_role("alert")).to_have_text("That is not the token.")
        sign_in("rays-token")
        expect(page.locator("h1")).to_have_text(folder.name)
        link = page.get_by_role("link", name="Ray's dashboard")
        expect(link).to_have_attribute("href", "http://127.0.0.1:4321")
        first = page.locator("figure img").get_attribute("src")
        drawn = base64.b64decode(first.partition(",")[2]).decode()
        assert "optimum" in drawn and "unfinished trial" in drawn and "&lt;script&gt;" in drawn
        assert page.locator("figure img").evaluate("image => image.naturalWidth") > 0

        # As after a requeue, the token that signed in is gone.
        shutil.rmtree(access_folder(folder.path))
        training.advance()
        folder.note(folder.trials[2], state=State.FAILED, error="<img src=x onerror=alert(1)>")
        expect(page.locator("main")).to_contain_text("50% of training")
        expect(page.locator("main")).to_contain_text("failed: <img src=x onerror=alert(1)>")
        assert page.locator("figure img").get_attribute("src") != first
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.reload()
        expect(page.locator("main")).to_contain_text("50% of training")
        run_to_end(training)
        expect(page.locator("main")).to_contain_text("Nothing is running this sweep")
    assert [words for words in complaints if "401" not in words] == []
    assert {request for request in requests if not request.startswith("data:")} == {f"{url}/"}
