"""The `prenota` command: finds the subcommand, and turns every failure into one line."""

import sys
from importlib import import_module

import click

from mapping.errors import InputError, PrenotaError

COMMANDS = (
    "audit",
    "demo",
    "doctor",
    "facts",
    "generate",
    "load",
    "run",
    "schedule",
    "serve",
    "solve",
    "token",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"adapter.cli.{cmd_name}").command
        return command


@click.group(cls=_Commands)
@click.version_option(package_name="prenota")
def prenota() -> None:
    """Book FHIR appointments that fit each patient, most urgent first."""


def main() -> None:
    try:
        sys.exit(prenota.main(prog_name="prenota", standalone_mode=False))
    except click.ClickException as error:
        click.echo(f"prenota: {error.format_message()}", err=True)
        sys.exit(error.exit_code)
    except PrenotaError as error:
        click.echo(f"prenota: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
