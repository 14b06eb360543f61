"""Reads options as people type them."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path


def plain_name(word: str) -> str:
    """A built-in name, from spellings such as StoSAG or two-sided."""
    return word.strip().lower().replace("-", "_").replace("generalised", "generalized")


def separated(read: Callable[[str], object]) -> type[argparse.Action]:
    """The action of an option whose values have spaces or commas between them."""

    class Separated(argparse.Action):
        def __call__(
            self,
            parser: argparse.ArgumentParser,
            namespace: argparse.Namespace,
            values: str | Sequence[str] | None,
            option_string: str | None = None,
        ) -> None:
            try:
                setattr(namespace, self.dest, [read(word) for word in split(values or ())])
            except (ValueError, argparse.ArgumentTypeError) as error:
                raise argparse.ArgumentError(self, str(error)) from None

    return Separated


def split(values: Sequence[str]) -> list[str]:
    """The words between commas. The name of an existing file may hold some."""
    words = []
    for value in values:
        file, colon, names = value.rpartition(":")
        if colon and Path(file).is_file():
            first, *rest = names.split(",")
            words += [f"{file}:{first}", *rest]
        else:
            words += value.split(",")
    return [word.strip() for word in words if word.strip()]
