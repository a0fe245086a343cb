"""Every public callable describes each of its parameters in place, and shows its use."""

import dataclasses
import doctest
import inspect
import re

import pytest

import distsolve

EXPORTED = {name: getattr(distsolve, name) for name in distsolve.__all__ if name != "__version__"}
SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^(\S.*)\n((?:    .*\n|\n)*)", re.MULTILINE)
POINTER = re.compile(r"\bas for `|^(as (for|in)|see|the same as)\b", re.IGNORECASE)


def public_callables():
    """The exported functions and classes, and the methods that scikit-learn did not write."""
    for name, value in EXPORTED.items():
        if not (inspect.isclass(value) and issubclass(value, BaseException)):
            yield pytest.param(value, id=name)
        for member in dir(value) if inspect.isclass(value) else ():
            method = inspect.getattr_static(value, member)
            public = inspect.isfunction(method) and not member.startswith("_")
            if public and not method.__module__.startswith("sklearn"):
                yield pytest.param(method, id=f"{name}.{member}")


def descriptions(docstring, title):
    """The text under each name in one section of a numpydoc docstring."""
    parts = SECTION.split(inspect.cleandoc(docstring or "") + "\n")
    section = dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")
    return {
        name.strip(" *"): " ".join(text.split())
        for heading, text in ENTRY.findall(section)
        for name in heading.partition(" : ")[0].split(",")
    }


@pytest.mark.parametrize("value", list(public_callables()))
def test_every_parameter_is_described_in_place(value):
    names = {name for name in inspect.signature(value).parameters if not name.startswith("_")}
    names.discard("self")
    if dataclasses.is_dataclass(value):
        described = descriptions(value.__doc__, "Attributes")
    else:
        described = descriptions(value.__doc__, "Parameters")
        assert set(described) - names == set()
    assert {name for name in names if not described.get(name)} == set()
    assert {name for name in names if POINTER.search(described[name])} == set()


@pytest.mark.parametrize("name", EXPORTED)
def test_every_class_and_function_has_an_example(name):
    # pytest runs them, as it does every doctest in the packages.
    assert doctest.DocTestParser().get_examples(EXPORTED[name].__doc__)
