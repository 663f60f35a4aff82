"""The pages of the manual, and the examples in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^( *)```([^\n]*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def examples(page):
    """A page's ```python blocks as one script, each statement on the line it has in the page."""
    text = page.read_text(encoding="utf-8")
    lines = []
    for block in FENCE.finditer(text):
        if block[2].strip() == "python":
            lines += [""] * (text.count("\n", 0, block.start(3)) - len(lines))
            lines += [line.removeprefix(block[1]) for line in block[3].splitlines()]
    return "\n".join(lines)


def example_command(page, folder):
    """Python's arguments to run a page's examples in `folder`."""
    (folder / "page.py").write_text(examples(page), encoding="utf-8")
    # As if typed into an interpreter, where examples need no __main__ guard.
    return ["-c", f"exec(compile(open('page.py', encoding='utf-8').read(), {str(page)!r}, 'exec'))"]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def pictures(page):
    """The names of the files in docs/img that a page shows."""
    return re.findall(r"!\[[^\]]*\]\([^)]*img/([^)]+)\)", prose(page))
