"""The generator of the reference. `make docs` checks the real pages."""

import pytest
from pydantic import BaseModel, Field

from docs import generate


class Toy(BaseModel):
    size: int = Field(3, ge=1, description="a | b")
    bare: int = 0


@pytest.fixture
def page(tmp_path, monkeypatch):
    (tmp_path / "reference").mkdir()
    monkeypatch.setattr(generate, "DOCS", tmp_path)
    return tmp_path / "reference/toy.md"


def test_a_setting_with_no_description_is_a_fault(page, monkeypatch):
    monkeypatch.setattr(generate, "PAGES", {"toy": lambda: [generate.settings_table(Toy)]})
    assert [fault.strip() for fault in generate.main(check=False)] == ["NO DESCRIPTION: Toy.bare"]
    assert r"| `size` | a \| b | ≥&nbsp;1 | `3` |" in page.read_text()


def test_checking_finds_a_stale_page_and_leaves_it(page, monkeypatch):
    monkeypatch.setattr(generate, "PAGES", {"toy": lambda: ["# Toy"]})
    assert generate.main(check=False) == generate.main(check=True) == []
    page.write_text("edited")
    assert "out of date" in generate.main(check=True)[0]
    assert page.read_text() == "edited"
