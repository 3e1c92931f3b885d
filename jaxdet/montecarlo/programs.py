"""What decides how a function, class or module behaves, wherever its source stands.

Installed libraries are known by name. A user's code is known by its bytecode and what that reads.
"""

import dis
import functools
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C

# Places, notes and caches that Python keeps among attributes.
_BOOKKEEPING = frozenset(
    """__module__ __qualname__ __doc__ __dict__ __weakref__ __firstlineno__ __static_attributes__
    __annotations__ __annotate_func__ __annotations_cache__ __orig_bases__ __orig_class__
    __parameters__ __type_params__ __dataclass_fields__ __dataclass_params__ __slotnames__
    __signature__ _abc_impl _value2member_map_ _inverted_ __builtins__ __cached__ __file__
    __loader__ __package__ __path__ __spec__ __warningregistry__""".split()  # noqa: SIM905
)


class UnknownError(Exception):
    """Names something whose behaviour cannot be described."""


def meaningful(namespace: Mapping[str, object]) -> dict[str, object]:
    """A namespace without Python's own bookkeeping."""
    return {name: value for name, value in namespace.items() if name not in _BOOKKEEPING}


def library_name(thing: Any) -> str | None:
    """The name under which a library holds this very object, if one does."""
    if isinstance(thing, ModuleType):
        return thing.__name__ if _is_library(thing.__name__) else None
    if isinstance(thing, type) and thing.__flags__ & _IMMUTABLE_TYPE:
        return f"{thing.__module__}.{thing.__qualname__}"
    home = type(thing).__module__
    if (callable(thing) or isinstance(thing, np.random.RandomState)) and _is_library(home):
        for key, value in vars(sys.modules.get(home, object)).items():  # as `scipy.stats.norm`
            if value is thing:
                return f"{home}.{key}"
    if not callable(thing):
        return None
    name = getattr(thing, "__qualname__", None) or getattr(thing, "__name__", None)
    homes = [getattr(thing, "__module__", None)]
    for module in ["numpy", "scipy.special"] if isinstance(thing, np.ufunc) else homes:
        if isinstance(name, str) and isinstance(module, str) and _is_library(module):
            found: object = sys.modules.get(module)
            for word in name.split("."):
                found = getattr(found, word, None)
            if found is thing:
                return f"{module}.{name}"
    return None


def parts(thing: type | FunctionType | CodeType | ModuleType) -> tuple[object, ...]:
    """What tells apart code that has no `library_name`."""
    if isinstance(thing, CodeType):
        arguments = thing.co_argcount, thing.co_posonlyargcount, thing.co_kwonlyargcount
        names = thing.co_names, thing.co_varnames, thing.co_freevars
        flags = thing.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
        return thing.co_code, thing.co_consts, thing.co_exceptiontable, arguments, names, flags
    namespace = tuple(sorted(meaningful(vars(thing)).items()))
    if isinstance(thing, ModuleType):
        return tuple(entry for entry in namespace if entry[0] != "__name__")
    if isinstance(thing, type):
        return thing.__name__, thing.__bases__, namespace
    home = str(thing.__globals__.get("__name__"))
    reads = home if _is_library(home) else tuple(_reads(thing.__code__, thing.__globals__))
    cells = tuple(map(_cell, thing.__closure__ or ()))
    return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, reads, namespace


def _cell(cell: CellType) -> tuple[object, ...]:
    try:
        return (cell.cell_contents,)
    except ValueError:  # not yet assigned
        return ()


def _is_library(name: str) -> bool:
    package = name.partition(".")[0]
    if package == "jaxdet" or package in sys.builtin_module_names:
        return True
    if package == "__main__":
        return False
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return False
    if spec is None:
        return False
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
    return place == "frozen" or place.startswith(_LIBRARY_FOLDERS)


@functools.lru_cache(1024)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _reads(code: CodeType, scope: dict[str, Any]) -> Iterator[tuple[str, object]]:
    """The globals and modules that code reads, with the code nested in it."""
    steps = _instructions(code)
    for index, step in enumerate(steps):
        name = step.argval
        if step.opname == "IMPORT_NAME":
            yield name, _imported("." * steps[index - 2].argval + name, scope)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            if name in ("globals", "eval", "exec") and name not in scope:
                raise UnknownError(f"{name}()")
            if name in scope and name not in _BOOKKEEPING and name != "__name__":
                yield name, _narrowed(scope[name], steps[index + 1 :])
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _reads(constant, scope)


def _narrowed(value: object, following: list[dis.Instruction]) -> object:
    """Of a user's module, only the attribute that is read: `settings.LIMIT`."""
    for step in following:
        if not isinstance(value, ModuleType) or _is_library(value.__name__):
            break
        if step.opname not in ("LOAD_ATTR", "LOAD_METHOD") or step.argval not in vars(value):
            break
        value = vars(value)[step.argval]
    return value


def _imported(name: str, scope: dict[str, Any]) -> ModuleType | None:
    """A user's module that a function imports as it runs."""
    try:
        name = importlib.util.resolve_name(name, scope.get("__package__"))
        return None if _is_library(name) else importlib.import_module(name)
    except ImportError:
        return None
