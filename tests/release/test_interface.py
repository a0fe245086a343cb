"""Every released name, argument and flag is still there, in its place and with its default."""

import json
import runpy
from argparse import ArgumentParser
from pathlib import Path
from types import SimpleNamespace

import pytest

interface = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("interface.py"))))


def test_the_released_interface_holds(release):
    promised = json.loads((release.folder / "interface.json").read_text())
    assert interface.broken(promised, interface.describe()) == {}


@pytest.mark.parametrize(
    ("later", "holds"),
    [
        (lambda a, b=1, c=2, new=0, *, newer=0, d=3: None, True),
        (lambda a, b=1, *, d=3: None, False),
        (lambda a, c=2, b=1, *, d=3: None, False),
        (lambda a, new=0, b=1, c=2, *, d=3: None, False),
        (lambda a, b=1, *, c=2, d=3: None, False),
        (lambda a, b=1, c=2, *, d=4: None, False),
        (lambda a, b=1, c=2, *, d=3, new: None, False),
    ],
    ids=["added", "removed", "swapped", "shifted", "keyword-only", "default", "required"],
)
def test_a_function_may_only_gain_optional_arguments(later, holds):
    promised = interface.describe_function("f", lambda a, b=1, c=2, *, d=3: None)
    assert (not interface.broken(promised, interface.describe_function("f", later))) == holds


@pytest.mark.parametrize(
    ("later", "holds"),
    [
        ({"--new": {}, "--norm": {"choices": ["1", "2", "inf"], "default": "2"}}, True),
        ({}, False),
        ({"--norm": {"choices": ["2"], "default": "2"}}, False),
        ({"--norm": {"choices": ["1", "2"], "default": "1"}}, False),
        ({"--new": {"required": True}, "--norm": {"choices": ["1", "2"], "default": "2"}}, False),
    ],
    ids=["added", "removed", "choice", "default", "required"],
)
def test_a_command_may_only_gain_optional_flags_and_choices(later, holds):
    def describe(flags):
        parser = ArgumentParser()
        for flag, settings in flags.items():
            parser.add_argument(flag, **settings)
        return interface.describe_command("command", parser)

    promised = describe({"--norm": {"choices": ["1", "2"], "default": "2"}})
    assert (not interface.broken(promised, describe(later))) == holds
