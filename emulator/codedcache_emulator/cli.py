"""The command line's entry: its commands, and how errors become exit statuses.

A command imports what it needs when it runs, so that `--help` and a client start quickly.
"""

import io
import json
import sys
from typing import Annotated, NoReturn

import typer

from codedcache_emulator.commands import client, demo, node, plan, rates, reproduce, serve, sweep
from codedcache_emulator.commands import round as round_command

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(demo.demo)
app.command()(plan.plan)
app.command()(rates.rates)
app.command()(reproduce.reproduce)
app.command()(sweep.sweep)
app.command()(serve.serve)
app.command()(client.client)
app.command()(node.node)
app.command("round")(round_command.run_round)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Coded caching with real files, real processes and counted bytes.

    Start with: codedcache demo
    """
    if version:
        from importlib import metadata

        print(f"codedcache {metadata.version('codedcache')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(prog_name="codedcache", standalone_mode=False))
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        _fail(f"{error.strerror or error}{where}.", 1)
    except Exception as error:
        from codedcache.errors import CodedCacheError, InputError

        if not isinstance(error, CodedCacheError):
            raise
        _fail(str(error), 2 if isinstance(error, InputError) else 1)


def _fail(message: str, status: int) -> NoReturn:
    from codedcache.support.names import printable

    if "--json" in sys.argv:
        print(json.dumps({"ok": False, "error": message}))
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
