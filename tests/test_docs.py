"""The manual's Python examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from urllib.parse import unquote

import pytest
from typer.main import get_command

from dsfft.cli import _app
from tests.support.pages import PAGES, ROOT, example_command, examples, pictures, prose


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, tmp_path):
    command = [sys.executable, *example_command(page, tmp_path)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "IncompleteWarning" not in done.stderr
    if page.parent.name == "tutorials":
        assert [path.name for path in tmp_path.glob("*.png")] == pictures(page)


@pytest.mark.slow
def test_the_api_page_follows_the_docstrings():
    subprocess.run([sys.executable, ROOT / "scripts" / "api-page", "--check"], check=True)


def test_every_option_of_the_command_is_documented():
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for command in get_command(_app).commands.values():
        for option in command.params:
            flags = [flag for flag in option.opts + option.secondary_opts if flag[0] == "-"]
            assert not flags or any(re.search(rf"`{flag}\b", page) for flag in flags), flags


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("deploy/**/*.md"))], ids=name)
def test_relative_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    assert not broken
