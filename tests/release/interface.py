"""The public interface of the distsolve that is importable, as facts that a release promises.

An addition brings new facts and leaves the old ones true. Any other change makes one false.
"""

import argparse
import dataclasses
import inspect

import distsolve
from distsolve._cli.arguments import build_parser

PROTOCOLS = ("__getitem__", "__iter__", "__len__")
# Their signatures are scikit-learn's to change, unless a class here overrides them.
INHERITED = ("fit_predict", "get_params", "score", "set_params")


def describe():
    facts = {}
    for name in distsolve.__all__:
        value = getattr(distsolve, name)
        if inspect.isclass(value):
            facts |= describe_class(name, value)
        elif callable(value):
            facts |= describe_function(name, value)
        else:
            facts[name] = type(value).__name__
    return facts | describe_command("distsolve", build_parser())


def broken(promised, facts):
    """The promised facts that no longer hold."""
    return {
        subject: f"{fact} became {facts.get(subject, 'absent')}"
        for subject, fact in promised.items()
        if not holds(subject, fact, facts.get(subject))
    }


def holds(subject, promised, fact):
    """An argument that was required may gain a default, which breaks no call."""
    if fact is not None and subject.endswith(" requires"):
        return set(fact.split(", ")) <= {"", *promised.split(", ")}
    return fact == promised or (fact is not None and fact.startswith(f"{promised}, default "))


def describe_class(name, cls):
    facts = {name: "class"}
    for base in cls.__mro__[1:-1]:
        if base.__module__ == "builtins" or base.__module__ == "sklearn.base":
            facts[f"{name} is a {base.__name__}"] = "base"
    if not issubclass(cls, BaseException):
        facts |= describe_function(name, cls) | {name: "class"}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if not field.name.startswith("_"):
            facts[f"{name}.{field.name}"] = "attribute"
    for member in dir(cls):
        value = inspect.getattr_static(cls, member)
        if member.startswith("_") and member not in PROTOCOLS:
            continue
        if isinstance(value, property):
            facts[f"{name}.{member}"] = "attribute"
        elif inspect.isfunction(value) and member in PROTOCOLS:
            facts[f"{name}.{member}"] = "function"
        elif inspect.isfunction(value) and not value.__module__.startswith("sklearn"):
            facts |= describe_function(f"{name}.{member}", value)
        elif member in INHERITED:
            facts[f"{name}.{member}"] = "function"
    return facts


def describe_function(name, function):
    facts, required = {name: "function"}, []
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name == "self" or argument.name.startswith("_"):
            continue
        words = [argument.kind.description]
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            words.append(f"position {position}")
        if argument.default is not argument.empty:
            words.append(f"default {argument.default!r}")
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            required.append(argument.name)
        facts[f"{name}({argument.name})"] = ", ".join(words)
    return facts | {f"{name} requires": ", ".join(sorted(required))}


def describe_command(name, parser):
    facts, required = {name: "command"}, []
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                facts |= describe_command(f"{name} {command}", subparser)
            continue
        kind = type(action).__name__.strip("_").removesuffix("Action")
        for flag in action.option_strings or [f"<{positionals.index(action)}>"]:
            facts[f"{name} {flag}"] = f"{kind}, nargs {action.nargs}, default {action.default!r}"
            facts |= {f"{name} {flag} {choice}": "choice" for choice in action.choices or ()}
            if action.required:
                required.append(flag)
    return facts | {f"{name} requires": ", ".join(sorted(required))}
