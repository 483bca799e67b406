"""The options that `serve`, `demo` and `token` share."""

import math
from pathlib import Path
from typing import Any

import click


class Within(click.FloatRange):
    """click's own range lets `nan` through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("it is not a number", param, ctx)
        return number


host = click.option(
    "--host",
    metavar="ADDRESS",
    default="127.0.0.1",
    show_default=True,
    help="The address to listen on. 0.0.0.0 lets other machines in.",
)
port = click.option(
    "--port",
    metavar="N",
    type=click.IntRange(0, 65_535),
    default=8_000,
    show_default=True,
    help="0 takes any free port.",
)
signing_key = click.option(
    "--signing-key",
    metavar="FILE",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    default="prenota.key",
    show_default=True,
    help="The secret that signs the service's own tokens. It is made on first use.",
)
audience = click.option(
    "--audience",
    metavar="NAME",
    default="prenota",
    show_default=True,
    help="What a token's aud must be.",
)
