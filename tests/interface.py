"""The public interface as plain data: names, signatures, members and flags."""

import argparse
import dataclasses
import inspect

import fehomog as fh
from fehomog.cli import _parser


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def described(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if callable(thing) else {}
    names = {name for name in dir(thing) if not name.startswith("_") or name == "__call__"}
    names -= set(dir(Exception))
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")}
    methods = {name: getattr(thing, name, None) for name in sorted(names)}
    found = {
        "members": {name: parameters(m) if inspect.isfunction(m) else None for name, m in methods.items()}
    }
    built = issubclass(thing, Exception | fh.EffectiveOperator | fh.TwoScale) or dataclasses.is_dataclass(
        thing
    )
    return found if built else found | {"parameters": parameters(thing)}


def names():
    modules = {"": fh, "reference.": fh.reference}
    return {
        prefix + name: described(getattr(module, name))
        for prefix, module in modules.items()
        for name in module.__all__
    }


def flags():
    commands = next(a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    return {
        name: [flag for action in command._actions for flag in action.option_strings or [action.dest]]
        for name, command in commands.items()
    }


def keys(data, path=""):
    """The paths of all the keys in JSON data."""
    if isinstance(data, dict):
        return {path} | {key for name, item in data.items() for key in keys(item, f"{path}.{name}")}
    return {path} | {key for item in data for key in keys(item, path)} if isinstance(data, list) else {path}
