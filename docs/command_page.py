"""Writes command.md from the command's parser. A test holds the page to it."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from jaxenopt.cli.main import make_parser

PATH = Path(__file__).with_name("command.md")
HEAD = """<!-- Written by command_page.py. Edit the parser, and run that. -->
# The command

`jaxenopt --version` prints the version. `python -m jaxenopt` works too. Every command takes:
"""
SHARED = "cache", "debug"


def item(action: argparse.Action) -> str:
    value = action.metavar or "|".join(action.choices or ()) or action.dest.upper()
    words = action.option_strings + [value] * (action.nargs != 0) + ["..."] * (action.nargs == "+")
    return f"- `{' '.join(words)}`: {action.help % ()}"


def lines() -> Iterator[str]:
    commands = make_parser()._subparsers._group_actions[0].choices
    yield HEAD
    yield from (item(action) for action in commands["study"]._actions if action.dest in SHARED)
    for name, command in commands.items():
        yield f"\n## jaxenopt {name}\n\n{command.description}\n"
        yield from (item(a) for a in command._actions if a.dest not in ("help", *SHARED))


def page() -> str:
    return "\n".join(lines()) + "\n"


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
