"""Describes the public surface of whichever pairlock is imported. As a program, prints that as JSON."""

import enum
import importlib
import inspect
import json
import typing
from importlib.metadata import entry_points

import attrs
import click

PUBLIC_MODULES = [
    "pairlock",
    "pairlock.node.node",
    "pairlock.node.config",
    "pairlock.node.status",
    "pairlock.timetags.recording",
    "pairlock.timetags.options",
    "pairlock.timetags.writers",
    "pairlock.timetags.live.source",
    "pairlock.runfolder.reader",
    "pairlock.simulation",
    "pairlock.scenarios",
    "pairlock.report",
]
_PROTOCOLS = ("__iter__", "__aiter__", "__enter__", "__aenter__", "__len__", "__getitem__")


def parameters(function):
    """Each as its name, with `*` in front if it is keyword-only and `=` behind if it is optional."""
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        f"{marks.get(each.kind.name, '')}{each.name}{'' if each.default is each.empty else '='}"
        for each in inspect.signature(function).parameters.values()
    ]


def _classes_in(hint):
    if inspect.isclass(hint) and attrs.has(hint):
        yield hint
    for argument in typing.get_args(hint):
        yield from _classes_in(argument)


def _describe(thing, name, surface, seen, once):
    if inspect.isfunction(thing):
        surface[name] = parameters(thing)
    elif not inspect.isclass(thing) or not thing.__module__.startswith("pairlock"):
        surface[name] = None
    elif issubclass(thing, enum.Enum):
        surface.update({f"{name}.{member.name} is {member.value}": None for member in thing})
    else:
        is_built_by_users = not issubclass(thing, Exception) and thing.__name__ != "Node"
        surface[name] = parameters(thing) if is_built_by_users else None
        for member in dir(thing):
            if (member in _PROTOCOLS or not member.startswith("_")) and not hasattr(Exception, member):
                value = getattr(thing, member)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                surface[f"{name}.{member}"] = parameters(value) if is_method else None
        # What a field holds is as public as the field, whatever its class is called.
        for field in attrs.fields(thing) if attrs.has(thing) else ():
            for inner in _classes_in(field.type):
                if not field.name.startswith("_") and inner not in seen:
                    seen.update([inner] if once else [])
                    within = seen if once else {*seen, inner}
                    _describe(inner, f"{name}.{field.name}:", surface, within, once)


def python_surface(*, once):
    """With `once`, a class that several fields hold is described under only the first of them."""
    things = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        things |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    surface, seen = {}, set(filter(inspect.isclass, things.values())) if once else set()
    for name, thing in things.items():
        _describe(thing, name, surface, seen, once)
    return surface


def _flags(command):
    options = [each for each in command.params if isinstance(each, click.Option)]
    return sorted(
        flag + ("" if each.is_flag or each.count else " VALUE")
        for each in options
        for flag in (*each.opts, *each.secondary_opts)
    )


def command_surface(programs):
    """`programs` gives the module of each program but `pairlock` itself."""
    group = importlib.import_module("pairlock.cli.main").pairlock
    context = click.Context(group)
    commands = {f"pairlock {name}": group.get_command(context, name) for name in group.list_commands(context)}
    commands |= {name: importlib.import_module(module).command for name, module in programs.items()}
    return {name: _flags(command) for name, command in commands.items()}


def lines_of(mapping):
    return ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(mapping.items()))


if __name__ == "__main__":
    scripts = entry_points(group="console_scripts")
    programs = {each.name: each.module for each in scripts if each.name.startswith("pairlock-")}
    python, commands = lines_of(python_surface(once=True)), lines_of(command_surface(programs))
    print(f'{{"python": {{\n{python}\n}},\n"commands": {{\n{commands}\n}}}}')
