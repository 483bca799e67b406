"""The `prenota` command runs a subcommand, and reports any failure in one line."""

import gc
import sys
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from adapter.cli.console import discard_output
from adapter.cli.environment import (
    bind_variables,
    drop_service_link,
    load_dotenv,
    warn_of_misspellings,
)
from adapter.files.text import assume_code_page
from adapter.logs import describe_bug, one_line, start_logging
from mapping.model.errors import InputError, PrenotaError

# The summaries are kept here so that `prenota --help` need not import every command.
COMMANDS = {
    "demo": "Run the service on a sample hospital. It needs no setup.",
    "schedule": "Book the requests in FHIR files, and print a transaction Bundle.",
    "run": "Book the open requests on a FHIR server, once.",
    "serve": "Run the service, which books requests as they arrive.",
    "load": "Upload FHIR files to a server.",
    "agenda": "Turn weekly hours into Schedules and Slots.",
    "import": "Turn a waiting list in CSV or Excel into FHIR.",
    "doctor": "Check whether a FHIR server and its data are ready for booking.",
    "audit": "Check existing bookings against the hard rules.",
    "indicators": "Print waiting times, slot use and fairness figures as CSV.",
    "facts": "Print the ASP facts that the solver receives for a batch.",
    "solve": "Schedule a problem that is given as ASP facts.",
    "generate": "Print a synthetic hospital for testing.",
    "simulate": "Compare a policy with three baselines over simulated weeks.",
    "plan": "Say how many more hours a week meet the target waits.",
    "token": "Print an access token for the service.",
    "link": "Print a single-use sign-in link for the web pages.",
}
FAILED, UNUSABLE_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141


def _set_quiet(_context: click.Context, _option: click.Parameter, quiet: bool) -> None:
    start_logging(quiet=quiet)


def _set_encoding(_context: click.Context, _option: click.Parameter, name: str | None) -> None:
    assume_code_page(name)


def _common_options() -> list[click.Option]:
    common: dict[str, Any] = {"is_eager": True, "expose_value": False}
    return [
        click.Option(
            ["--encoding"],
            metavar="NAME",
            callback=_set_encoding,
            help="The encoding of input files that are not Unicode, such as cp1252.",
            **common,
        ),
        click.Option(
            ["--quiet"],
            is_flag=True,
            callback=_set_quiet,
            help="Show warnings and errors, but no progress or summary.",
            **common,
        ),
    ]


def _load(name: str) -> click.Command:
    command: click.Command = import_module(f"adapter.cli.{name}").command
    defined = {parameter.name for parameter in command.params}
    command.params += [option for option in _common_options() if option.name not in defined]
    bind_variables(command)
    return command


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load(cmd_name) if cmd_name in COMMANDS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name = args[0]
        if name in COMMANDS:
            warn_of_misspellings(_load(name), map(_load, COMMANDS))
        elif matches := get_close_matches(name, COMMANDS, 1):
            ctx.fail(f"No such command {name!r}. Did you mean {matches[0]!r}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="prenota")
def prenota() -> None:
    """Book FHIR appointments that suit each patient, most urgent first.

    You can also set any option as a PRENOTA_... environment variable, or in a .env file in the
    current folder.
    """


def main() -> None:
    code = run(sys.argv[1:])
    gc.freeze()  # Python would otherwise search a large batch for cycles as it exits.
    sys.exit(code)


def run(arguments: list[str]) -> int:
    """Runs one command line, and returns its exit code."""
    try:
        start_logging()
        drop_service_link()
        load_dotenv()
        try:
            with prenota.make_context("prenota", list(arguments)) as context:
                prenota.invoke(context)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return UNUSABLE_INPUT
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except PrenotaError as error:
        return _fail(str(error), UNUSABLE_INPUT if isinstance(error, InputError) else FAILED)
    except (KeyboardInterrupt, click.Abort):
        return _fail("interrupted", INTERRUPTED)
    except BrokenPipeError:
        discard_output()
        return CLOSED_PIPE
    except MemoryError:
        return _fail("out of memory: split the batch, or use a larger machine", FAILED)
    except OSError as error:
        if not error.strerror:
            return _fail(describe_bug(error), FAILED)
        return _fail(": ".join(map(str, filter(None, (error.filename, error.strerror)))), FAILED)
    except Exception as error:
        return _fail(describe_bug(error), FAILED)
    return 0


def _fail(message: str, code: int) -> int:
    click.echo(f"prenota: {one_line(message)}", err=True)
    return code
