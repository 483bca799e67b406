"""Makes every option a `PRENOTA_…` variable too, and reads such variables from `.env`."""

import io
import os
from pathlib import Path

import click

from mapping.errors import InputError

PREFIX = "PRENOTA_"


def variable_of(option: click.Option) -> str:
    """`--time-limit` is `PRENOTA_TIME_LIMIT`, whichever command has it."""
    return PREFIX + max(option.opts, key=len).lstrip("-").replace("-", "_").upper()


def bind_variables(command: click.Command) -> None:
    for option in command.params:
        if isinstance(option, click.Option):
            option.envvar = option.envvar or variable_of(option)
            option.show_envvar = True
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            bind_variables(subcommand)


def load_dotenv(path: Path = Path(".env")) -> None:
    """Sets our variables from the file, unless they are set already. Other lines are not ours."""
    if not os.path.isfile(path):
        return
    from dotenv.parser import parse_stream

    from adapter.files import read_text

    values = {}
    for binding in parse_stream(io.StringIO(read_text(path))):
        source = binding.original.string
        statement = source.lstrip()
        if not statement.removeprefix("export").lstrip().startswith(PREFIX):
            continue
        if binding.key is None or binding.value is None or "\0" in source:
            # The line may hold a password, so it is not quoted.
            line = binding.original.line + source[: -len(statement)].count("\n")
            raise InputError(f"{path}, line {line}: expected NAME=VALUE, with any quotes closed")
        values[binding.key] = binding.value
    for name, value in values.items():
        os.environ.setdefault(name, value)
