"""Programs rely on these names, arguments and flags. Lines may be added, not changed."""

import ast
import inspect

import typer

import jaxdet as jd
from jaxdet.cli.app import app
from jaxdet.plots import STYLES
from tests.support import ROOT

PROTOCOLS = ("Attack", "CountRule", "Detector", "Observation", "StatefulAttack")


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
        if (
            member[0] != "_"
            and not inspect.ismethoddescriptor(value)
            and (inspect.isroutine(value) or isinstance(value, property))
        ):
            yield f"{name}.{member}", value


def interface():
    for name in sorted(jd.__all__):
        yield name if name in PROTOCOLS else signature(name, getattr(jd, name))
        for member, value in members(name):
            yield signature(member, value) if callable(value) else member
    yield from (f"plots.STYLES[{name}]" for name in STYLES)
    for name, command in typer.main.get_command(app).commands.items():
        for flag in command.params:
            yield f"jaxdet {name} {'/'.join(flag.opts + flag.secondary_opts)} = {flag.default}"


def arguments(line):
    """A signature's positional arguments in order, and its keywords, each with its default."""
    parsed = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    defaults = [None] * (len(parsed.args) - len(parsed.defaults)) + parsed.defaults
    positional, keywords = (
        [(name.arg, value and ast.unparse(value)) for name, value in zip(*pair, strict=True)]
        for pair in ((parsed.args, defaults), (parsed.kwonlyargs, parsed.kw_defaults))
    )
    return positional, set(keywords)


def extends(line, pinned):
    """Whether `line` is the pinned signature with more optional keywords, new or once required."""
    if "(" not in pinned or not line.startswith(pinned[: pinned.index("(") + 1]):
        return False
    (positional, keywords), (old_positional, old_keywords) = arguments(line), arguments(pinned)
    optional = all(default is not None for _, default in keywords - old_keywords)
    lost = {
        name for name, default in old_keywords - keywords if default or name not in dict(keywords)
    }
    return positional == old_positional and optional and not lost


def test_the_interface_is_pinned_and_every_pinned_line_holds():
    lines, pinned = set(interface()), (ROOT / "tests/public_api.txt").read_text().splitlines()
    assert sorted(lines - set(pinned)) == []
    gone = [old for old in pinned if old not in lines and not any(extends(n, old) for n in lines)]
    assert gone == []


def test_only_an_optional_keyword_extends_a_signature():
    assert extends("f(a, *, b=1, c=None)", "f(a, *, b=1)")
    assert extends("f(a, *, b=None)", "f(a, *, b)")
    assert not extends("f(a, *, c=1)", "f(a, *, b)")
    for line in (
        "f(a, *, b)",
        "f(a, *, b=2)",
        "f(a, *, b=1, c)",
        "f(z, *, b=1)",
        "f(a)",
        "g(a, *, b=1)",
    ):
        assert not extends(line, "f(a, *, b=1)")


def test_every_public_name_is_documented():
    index = (ROOT / "docs/api.md").read_text()
    for name in jd.__all__:
        assert f"`{name}`" in index
        assert not getattr(jd, name).__doc__.startswith(f"{name}(")  # a dataclass's stand-in
        assert all(value.__doc__ for _, value in members(name))
    commands = typer.main.get_command(app).commands.values()
    assert all(flag.help for command in commands for flag in command.params)


def test_every_public_function_and_detector_has_a_doctest():
    things = {name: getattr(jd, name) for name in jd.__all__ if name not in PROTOCOLS}
    wanted = [name for name, t in things.items() if not inspect.isclass(t) or hasattr(t, "init")]
    assert {"simulate", "LMPT", "Mismatched", "Cusum"} < set(wanted)
    assert [name for name in wanted if ">>> " not in things[name].__doc__] == []
