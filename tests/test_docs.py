"""The manual's examples run, its links resolve, and it names all that is public.

docs/contributing.md has the rules for writing an example.
"""

import ast
import doctest
import io
import os
import re
import shlex
import subprocess
import sys
import textwrap
import tokenize
from argparse import _SubParsersAction
from contextlib import redirect_stdout
from itertools import groupby
from pathlib import Path

import pytest

import distsolve
from distsolve._cli import main
from distsolve._cli.arguments import build_parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?P<mark> *<!-- not run: .+ -->\n+)? *```(?P<language>\w*)\n(?P<code>(?s:.*?))^ *```$", re.M
)
# A command that can run in this process: it needs no shell, and no limit that pytest's own memory
# would count against.
PLAIN_COMMAND = re.compile(r"distsolve (?!.*--memory-limit)[^|&;<>$`*~#]*(#.*)?")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_page(page):
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code = textwrap.dedent(block["code"])
        if block["mark"]:
            continue
        if block["language"] in ("python", "py"):
            # With blank lines before it, a traceback points into the page.
            run_python("\n" * text.count("\n", 0, block.start("code")) + code, page, names)
        elif block["language"] in ("sh", "bash", "shell"):
            run_shell(code)


def run_python(code, page, names):
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {t.start[0]: t.string[1:].strip() for t in tokens if t.type == tokenize.COMMENT}
    for statement in ast.parse(code, page).body:
        with redirect_stdout(io.StringIO()) as output:
            exec(compile(ast.Module([statement], []), page, "exec"), names)
        shown, printed = comments.get(statement.end_lineno), output.getvalue().strip()
        if shown and ast.unparse(statement).startswith("print("):
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            same = doctest.OutputChecker().check_output(shown, printed, flags)
            assert same, f"{page.name}:{statement.lineno} shows {shown!r} but prints {printed!r}"


def run_shell(code):
    lines = code.replace("\\\n", "").splitlines()
    for plain, group in groupby(lines, lambda line: bool(PLAIN_COMMAND.fullmatch(line))):
        if plain:
            for line in group:
                assert status_of(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            command = ["bash", "-e", "-o", "pipefail", "-c", "\n".join(group)]
            subprocess.run(command, check=True, timeout=300, env=os.environ | {"PATH": path})


def status_of(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:  # As after --help.
        return stop.code


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def unmentioned(words, text):
    return sorted(w for w in words if not re.search(rf"(?<![\w-]){re.escape(w)}(?![\w-])", text))


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@each_page
@pytest.mark.usefixtures("empty_folder")
@pytest.mark.filterwarnings("error::distsolve.ConvergenceWarning")
def test_the_examples_run(page):
    run_page(page)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("```python\nx = 1\n```\n```python\nprint(x + 1)  # 3\n```", AssertionError),
        ("- In a list:\n\n  ```python\n  1 / 0\n  ```", ZeroDivisionError),
        ("```sh\ndistsolve info \\\n  absent.zarr\n```", AssertionError),
        ("```sh\ndistsolve --version\nfalse\ntrue\n```", subprocess.CalledProcessError),
    ],
)
def test_a_wrong_example_fails_unless_it_is_marked(block, error, empty_folder):
    page = empty_folder / "page.md"
    page.write_text(block)
    with pytest.raises(error):
        run_page(page)
    page.write_text(re.sub(r"(?m)^(?= *```\w)", "<!-- not run: it is wrong -->\n", block))
    run_page(page)


@each_page
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or target.suffix != ".md" or anchor in anchors(target), link


def test_the_readme_links_to_every_page():
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert not unmentioned(paths, prose(PAGES[0]))


def test_every_public_name_is_in_the_reference():
    assert not unmentioned(distsolve.__all__, (ROOT / "docs/reference/api.md").read_text())


def test_every_command_and_flag_is_documented():
    parser = build_parser()
    [commands] = [a.choices for a in parser._actions if isinstance(a, _SubParsersAction)]
    actions = [action for each in (parser, *commands.values()) for action in each._actions]
    flags = {flag for action in actions for flag in action.option_strings} - {"-h"}
    words = flags | {f"distsolve {command}" for command in commands}
    assert not unmentioned(words, "\n".join(page.read_text() for page in PAGES))
