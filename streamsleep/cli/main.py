"""The `streamsleep` command: finds the subcommand, and turns errors into one line."""

import atexit
import gc
import importlib
import importlib.util
import logging
import os
import sys
from typing import Annotated, Any

import typer

from streamsleep import __version__
from streamsleep.errors import StreamsleepError, printable

_COMMANDS = {
    "Sleep": ("demo", "tonight", "run", "phone", "sounds", "settings"),
    "Analyse": ("score", "events", "report", "nights", "view"),
    "Connect": ("replay", "bridge", "doctor", "fleet"),
    "Train": ("dataset", "train", "evaluate", "cv", "export"),
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamsleep {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Score sleep live from one channel of wearable EEG. Start with `streamsleep demo`.

    Most options can also be set by a variable, such as STREAMSLEEP_BROKER for --broker.
    """


def build_app(asked: str | None = None) -> typer.Typer:
    """The whole command line, or only the command `asked`, which starts sooner."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        callback=_root,
        epilog="Example: streamsleep tonight --alarm 06:30-07:00",
    )
    panels = {name: panel for panel, names in _COMMANDS.items() for name in names}
    for name in [asked] if asked in panels else panels:
        if importlib.util.find_spec(f"streamsleep.cli.{name}") is None:
            continue
        command = importlib.import_module(f"streamsleep.cli.{name}").app
        if len(command.registered_commands) == 1 and command.registered_callback is None:
            only = command.registered_commands[0]
            only.name, only.rich_help_panel = name, panels[name]
            app.registered_commands.append(only)
        else:
            app.add_typer(command, name=name, rich_help_panel=panels[name])
    return app


def build_command(asked: str | None = None) -> Any:
    command = typer.main.get_command(build_app(asked))
    _tidy_help(command)
    return command


def _tidy_help(command: Any) -> None:
    for parameter in command.get_params(typer.Context(command)):
        # Variables follow one rule, which the top help states, and would double the length of every other.
        parameter.show_envvar = False
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""  # A switch takes no value, but Typer would show <bool>.
        elif parameter.param_type_name == "argument":
            parameter.metavar = parameter.metavar or parameter.name.upper() + "..." * (parameter.nargs != 1)
            parameter.display_type_rich = lambda ctx: None  # Its name says what it is.
    for subcommand in getattr(command, "commands", {}).values():
        _tidy_help(subcommand)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        # sys.stderr is looked up each time, because a live view or a progress bar swaps it.
        try:
            print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)
        except OSError:
            # Whoever read the notices has gone, which is no reason to end a night.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def main() -> None:
    # Idle BLAS threads cost launch time and memory; streamsleep gives them no work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the libraries' objects for garbage, as they load and again at the exit, slows every short command.
    # With thousands of devices a full collection takes 0.2 s, so a scorer needs them to be rare too.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    for package in ("streamsleep", "firmware_bridge"):
        logging.getLogger(package).addHandler(_Notices())
        logging.getLogger(package).setLevel(logging.INFO)
        logging.getLogger(package).propagate = False
    try:
        build_command(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="streamsleep")
    except StreamsleepError as error:
        sys.exit(f"error: {printable(str(error))}")
    except OSError as error:
        sys.exit(f"error: {printable(f'{error.filename}: {error.strerror}' if error.filename else str(error))}")
