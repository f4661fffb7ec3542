"""The manual as Sphinx builds it."""

import shutil
import subprocess
import sys

import pytest

from tests.support.paths import ROOT

DOCS = ROOT / "docs"


def build(source, out):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", DOCS]
    return subprocess.run([*command, source, out], capture_output=True, text=True)


@pytest.mark.browser
def test_search_and_equations_work_with_no_network(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    built = build(DOCS, tmp_path)
    assert built.returncode == 0, built.stderr
    requests = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "index.html").as_uri())
        page.get_by_placeholder("Search").fill("Lagrangian")
        page.keyboard.press("Enter")
        expect(page.locator("#search-results")).to_contain_text("The taxi bounds", timeout=60_000)

        page.goto((tmp_path / "concepts/bounds.html").as_uri())
        fraction = page.locator("math[display=block] mfrac > *")
        above, below = (fraction.nth(index).bounding_box() for index in (0, 1))
        assert above["y"] + above["height"] <= below["y"]
    assert all(url.startswith(("file:", "data:")) for url in requests)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    ["[a](absent.md)", "[a](page.md#absent)", "[a](#absent)", "[a](absent.py)", r"$\absent$"],
)
def test_a_broken_link_anchor_or_equation_fails_the_build(tmp_path, fault):
    (tmp_path / "index.md").write_text("# Manual\n\n## Start\n\n- [Page](page.md)\n")
    (tmp_path / "page.md").write_text(f"# Page\n\n{fault}\n")
    built = build(tmp_path, tmp_path / "out")
    assert built.returncode != 0
    assert "absent" in built.stderr
