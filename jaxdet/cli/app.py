"""The entry point, and the one place where errors become messages and exit codes."""

import functools
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import MISSING, Field, fields
from importlib.metadata import version
from typing import Annotated, Any

import typer

from jaxdet.cli.cache import compilation_cache
from jaxdet.cli.commands import COMMANDS, Command, CompareCommand, ScenarioOptions

# Usage errors come from Click or from Typer's own copy of it, by version.
_UsageError: Any = typer.BadParameter.__base__


def _parameter(flag: Field) -> inspect.Parameter:
    default = inspect.Parameter.empty if flag.default is MISSING else flag.default
    kind = Annotated[flag.type, flag.metadata["flag"]]  # type: ignore[name-defined]
    return inspect.Parameter(
        flag.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
    )


def _callback(command: type[Command]) -> Callable[..., None]:
    """A function whose signature shows Typer the flags, and which loads the work when called."""
    flags = {flag.name: flag for flag in fields(command)}
    # The help shows a command's own flags before those that it inherits.
    declared = (name for cls in command.__mro__ for name in inspect.get_annotations(cls))
    own = {name: flags[name] for name in declared if name in flags}
    shared = [f for f in fields(ScenarioOptions) if f.name not in (*own, *command.left_out)]

    def run(**values: Any) -> None:
        from jaxdet.cli.cluster import has_peers

        args = command(**{name: values.pop(name) for name in own})
        # Only a cluster's first process would fill the cache, and all wait for the slowest.
        in_cluster = isinstance(args, CompareCommand) and (
            args.coordinator is not None or has_peers()
        )
        with compilation_cache(args.cache and not in_cluster):
            from jaxdet.cli.objects import ScenarioFlags

            pkgutil.resolve_name(command.work)(ScenarioFlags(**values), args)

    shown = list(map(_parameter, [*own.values(), *shared]))
    run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in COMMANDS:
    app.command(_command.name(), help=_command.__doc__)(_callback(_command))


@app.callback(invoke_without_command=True)
def _top_level(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Detect sparse signals from quantized reports, while some sensors lie."""
    if context.invoked_subcommand is None:
        print(version("jaxdet") if show_version else context.get_help())


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Bad input gives one line on standard error and exit code 2."""

    @functools.cache  # each is said once
    def note(text: str) -> None:
        print(f"jaxdet: warning: {printable(text)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", "placement='exact'")
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            return app(arguments, prog_name="jaxdet", standalone_mode=False) or 0
    except ValueError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except _UsageError as error:
        message = f"{error.format_message()} (see --help)"
    print(f"jaxdet: {printable(' '.join(message.split()))}", file=sys.stderr)
    return 2
