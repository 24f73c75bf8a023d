"""The docs' snippets run, their commands parse, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from aosense.cli.main import COMMANDS, build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- (run|not run) -->\n)? *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands_in(block):
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(re.split(r" [|>&]", line)[0], comments=True)
        if words[:1] == ["aosense"]:
            yield words[1:]
        elif words[:2] == ["python", "run.py"] and words[2:3] != ["test"]:
            yield words[2:] or ["demo"]


@each_page
def test_commands_parse_and_snippets_run(page, tmp_path):
    steps = []
    for marker, language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            compile(block, page.name, "exec")
            steps += [block] * (marker != "not run")
        for words in commands_in(block) if language == "sh" else ():
            if marker == "run":
                steps.append(f"from aosense.cli.main import main as command\nassert command({words!r}) == 0")
            elif "--help" not in words:
                assert build_parser(words[0]).parse_args(words).run
    if steps:
        (tmp_path / "page.py").write_text("\n".join(steps), encoding="utf-8")
        done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, timeout=200)
        assert done.returncode == 0, done.stderr.decode(errors="replace")


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text(encoding="utf-8"))):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_in_the_help_parse(command):
    examples = list(commands_in(__import__(f"aosense.cli.{command}", fromlist=["EXAMPLE"]).EXAMPLE))
    assert examples
    for words in examples:
        assert build_parser(words[0]).parse_args(words).run
