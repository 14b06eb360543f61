"""Lists the public names, parameters, fields and flags. As a script, it prints the list.

After a release, add its new lines to data/released_api.txt. A name that a page shows stays.
"""

import enum
import importlib
import inspect
import re
from pathlib import Path

import jaxenopt as eo
from jaxenopt.cli.main import make_parser

REFERENCE = Path(eo.__file__).parent.parent / "docs" / "api.md"
# Of these classes, the reference shows only some members.
SHOWN = {
    "Estimator": [],
    "Ensemble": [
        *("anomalies", "paired_baseline", "regress", "controls", "mean"),
        *("realisations", "baseline", "xs", "reg", "settings", "key", "solve"),
    ],
    "State": [
        *("controls", "value", "best_controls", "best_value"),
        *("status", "steps", "evaluations", "failures"),
    ],
    "Simulator": ["__call__", "evaluations", "failures", "first_error"],
}


def find(path):
    try:
        return importlib.import_module(path)
    except ImportError:
        module, _, name = path.rpartition(".")
        return getattr(find(module), name)


def parameters(path, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{path}({'*' if parameter.kind is parameter.VAR_POSITIONAL else '**'})"
            continue
        yield f"{path}({parameter.name}=)"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{path}({parameter.name}=) is at position {position}"
        if parameter.default is not parameter.empty:
            yield f"{path}({parameter.name}=) is optional"


def members(path, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{path}.{member.name} = {member.value}" for member in cls)
        return
    if issubclass(cls, Exception):
        yield from (f"{path} is a {base.__name__}" for base in cls.__mro__[1:-1])
        return
    fields = list(getattr(cls, "__dataclass_fields__", ()))
    names = {*fields, *vars(cls), *vars(cls).get("__annotations__", ())}
    public = {name for name in names if name[0] != "_" or name in ("__iter__", "__len__")}
    if cls.__name__ not in ("Estimator", "Ensemble", "State"):
        yield from parameters(path, cls)
    for name in SHOWN.get(cls.__name__, public):
        if name in names or hasattr(cls, name):
            yield f"{path}.{name}"
        if inspect.isfunction(getattr(cls, name, None)):
            yield from parameters(f"{path}.{name}", getattr(cls, name))


def flags():
    for command, parser in make_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"jaxenopt {command} {flag}"
                yield from (
                    f"jaxenopt {command} {flag} {choice}" for choice in action.choices or ()
                )
    yield from (f"jaxenopt {flag}" for a in make_parser()._actions for flag in a.option_strings)


def public_api():
    paths = re.findall(r"::: (\S+)", REFERENCE.read_text(encoding="utf-8"))
    for module in (eo, eo.problems, eo.plots):
        paths += [f"{module.__name__}.{name}" for name in module.__all__]
    lines = {*paths, *flags()}
    for path in paths:
        found = find(path)
        if inspect.isclass(found):
            lines.update(members(path, found))
        elif callable(found):
            lines.update(parameters(path, found))
    return sorted(lines)


if __name__ == "__main__":
    print("\n".join(public_api()))
