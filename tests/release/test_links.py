"""The manual's links, and the pages that messages and settings files name, lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """Name the headings as GitHub does."""
    headings = re.findall(r"^#+ (.+)$", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(target, page):
    path, _, anchor = target.partition("#")
    file = page.parent / path if path else page
    return file.exists() and (not anchor or anchor in anchors(file))


def broken_links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", prose(page))
    return [link for link in targets if "://" not in link and not leads_somewhere(link, page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    (tmp_path / "other.md").write_text("## The `auto` model, again\n```sh\n# A comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Top\n[a](other.md#the-auto-model-again) [b](#top) [c](gone.md) [d](other.md#a-comment)"
    )
    assert broken_links(page) == ["gone.md", "other.md#a-comment"]


def test_pages_that_the_code_names_exist():
    files = [
        file
        for package in ("cpjdot", "pipelines", "tune", "configs", "examples")
        for file in (ROOT / package).rglob("*")
        if file.suffix in (".py", ".yaml", ".html")
    ]
    pattern = re.compile(r"docs/[\w/-]+\.md(?:#[\w-]+)?")
    named = {link for file in files for link in pattern.findall(file.read_text("utf-8"))}
    assert named
    assert [link for link in named if not leads_somewhere(link, ROOT / "README.md")] == []
