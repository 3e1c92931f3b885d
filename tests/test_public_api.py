"""Programs rely on these names, arguments and flags. Lines may be added, not changed."""

import inspect

import typer

import jaxdet as jd
from jaxdet.cli.app import app
from jaxdet.plots import STYLES
from tests.support import ROOT


def signature(name, thing):
    def shown(parameter):
        default = getattr(parameter.default, "__name__", parameter.default)
        default = parameter.default if parameter.default is parameter.empty else default
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(thing).parameters.values()
    return f"{name}{inspect.Signature([shown(p) for p in parameters if p.name[0] != '_'])}"


def members(name):
    thing = getattr(jd, name)
    for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
            yield f"{name}.{member}", value


def interface():
    for name in sorted(jd.__all__):
        yield name if name in ("Attack", "Detector") else signature(name, getattr(jd, name))
        for member, value in members(name):
            yield signature(member, value) if callable(value) else member
    yield from (f"plots.STYLES[{name}]" for name in STYLES)
    for name, command in typer.main.get_command(app).commands.items():
        for flag in command.params:
            yield f"jaxdet {name} {'/'.join(flag.opts + flag.secondary_opts)} = {flag.default}"


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_every_public_name_is_documented():
    index = (ROOT / "docs/api.md").read_text()
    for name in jd.__all__:
        assert f"`{name}`" in index
        assert not getattr(jd, name).__doc__.startswith(f"{name}(")  # a dataclass's stand-in
        assert all(value.__doc__ for _, value in members(name))
    commands = typer.main.get_command(app).commands.values()
    assert all(flag.help for command in commands for flag in command.params)
