"""Settings as flags, and the pieces that the commands share."""

import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import click

from bayes_pjsb.options import Setting

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


def number_or_text(word: str) -> float | str:
    """The word as a number, if it is one."""
    try:
        return float(word)
    except ValueError:
        return word


def _text_or_table(word: str) -> Any:
    if word.isalpha():
        return word
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise ValueError(
            f"""cannot read {word!r}. Write flat, or such as '{{nu = {{dist = "Normal", sigma = 1}}}}'."""
        ) from None


# How a word becomes a value of each type that a setting can have.
_READERS: dict[Any, Callable[[str], Any]] = {
    str: str,
    int: int,
    float: float,
    float | str: number_or_text,
    str | dict[str, Any]: _text_or_table,
}


def _flag(name: str, setting: Setting, several: bool) -> Any:
    """The click option of a setting."""
    written = setting.written
    spelling = name.replace("_", "-")
    if written is bool:
        return click.option(f"--{spelling}/--no-{spelling}", name, default=None, help=setting.help)
    size = 1
    if get_origin(written) is tuple:
        size = len(get_args(written))
        written = get_args(written)[0]
    elif any(get_origin(each) is tuple for each in get_args(written)):
        written = str
        several = True
    spellings = [f"--{spelling}"]
    if name == "random_seed":
        spellings.insert(0, "--seed")
    return click.option(
        *spellings,
        name,
        type=_READERS[written],
        nargs=size,
        multiple=several,
        required=name == "formula",
        metavar=setting.metavar or (None if written in (int, float) else "TEXT"),
        help=setting.help + (" Repeat it for several." if several and written is str else ""),
    )


def flags(settings: Mapping[str, Setting], several: Collection[str] = ()) -> Callable[[Any], Any]:
    """A decorator that gives a command a flag for each setting. Those of `several` may be repeated."""

    def decorate(command: Any) -> Any:
        for name, setting in reversed(list(settings.items())):
            command = _flag(name, setting, name in several)(command)
        return command

    return decorate


class Command(click.Command):
    """Lets `--q 0.1 0.5` and `--q 0.1,0.5` stand for a repeated option, and `--bounds 0,100` for two values."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        pairs = {flag for each in self.params if each.nargs == 2 for flag in each.opts}
        lists = {
            flag for each in self.params if each.multiple and each.type is click.FLOAT for flag in each.opts
        }
        separate = []
        for arg in args:
            if arg.partition("=")[0] in pairs | lists:
                separate += arg.split("=", 1)
            else:
                separate.append(arg)
        words: list[str] = []
        option = ""
        for word in separate:
            values = word.split(",")
            if option in lists and not any(isinstance(number_or_text(value), str) for value in values):
                for value in values:
                    if words[-1] != option:
                        words.append(option)
                    words.append(value)
            else:
                words += values if option in pairs else [word]
                option = word
        return super().parse_args(ctx, words)
