"""The entry point, and the one place where errors become messages and exit codes."""

import functools
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Annotated, Any

import typer

from jaxdet.cli.cache import compilation_cache
from jaxdet.cli.commands import COMMANDS, Command
from jaxdet.cli.options import ScenarioOptions
from jaxdet.cli.text import printable

# Usage errors come from Click or from Typer's own copy of it, by version.
_UsageError: Any = typer.BadParameter.__base__


def _callback(command: type[Command]) -> Callable[..., None]:
    """A function whose signature shows Typer the flags, and which loads the work when called."""
    parameters = inspect.signature(command).parameters
    # The help shows a command's own flags before those that it inherits.
    declared = (name for cls in command.__mro__ for name in inspect.get_annotations(cls))
    own = {name: parameters[name] for name in declared if name in parameters}
    shared = {
        name: parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name, parameter in inspect.signature(ScenarioOptions).parameters.items()
        if name not in (*own, *command.left_out)
    }

    def run(**values: Any) -> None:
        args = command(**{name: values.pop(name) for name in own})
        # Only a cluster's first process would fill the cache, and all wait for the slowest.
        with compilation_cache(args.cache and not args.in_cluster):
            from jaxdet.cli.scenario_flags import ScenarioFlags

            pkgutil.resolve_name(command.work)(ScenarioFlags(**values), args)

    shown = own | shared
    run.__signature__ = inspect.Signature(list(shown.values()))  # type: ignore[attr-defined]
    run.__annotations__ = {name: parameter.annotation for name, parameter in shown.items()}
    return run


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in COMMANDS:
    app.command(_command.__name__.lower(), help=_command.__doc__)(_callback(_command))


@app.callback(invoke_without_command=True)
def _top_level(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Detect sparse signals from quantized reports, while some sensors lie."""
    if context.invoked_subcommand is None:
        print(version("jaxdet") if show_version else context.get_help())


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
