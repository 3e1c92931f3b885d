"""Scenario files: TOML with the field names of the classes."""

import dataclasses
import difflib
import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxdet import checks
from jaxdet.files.documents import FORMAT_VERSION, check_version, naming, read_document
from jaxdet.files.output import write_atomically
from jaxdet.model.attacks import ATTACKS
from jaxdet.model.network import Network
from jaxdet.model.scenario import Scenario, check_scenario

_HOMES = {"at the top, before any [table]": Scenario, "under [network]": Network} | {
    f'under [attack], with kind = "{kind}"': cls for kind, cls in ATTACKS.items()
}


def load_scenario(path: str | os.PathLike) -> Scenario:
    """Read a scenario from a TOML file."""
    with naming(path):
        try:
            table = tomllib.loads(read_document(path))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"it is not TOML ({error}); write lines like sparsity = 0.05"
            ) from None
        check_version(table.pop("format_version", FORMAT_VERSION))
        _check_keys(table, Scenario, "the top")
        table["network"] = _build(Network, _subtable(table, "network"), "[network]")
        if "attack" in table:
            settings = _subtable(table, "attack")
            kind = checks.choice("kind", settings.pop("kind", "flip"), list(ATTACKS))
            table["attack"] = _build(ATTACKS[kind], settings, "[attack]", ["kind"])
        return _build(Scenario, table, "the top")


def save_scenario(path: str | os.PathLike, scenario: Scenario) -> None:
    """Write a scenario as TOML, in one step. `load_scenario` gives it back unchanged."""
    write_atomically(Path(path), tomli_w.dumps(scenario_table(scenario)))


def scenario_table(scenario: Scenario) -> dict[str, Any]:
    """A scenario in plain Python values, as its file has them."""
    check_scenario(scenario)
    table = {"format_version": FORMAT_VERSION} | _plain(scenario)
    if scenario.attack is not None:
        kinds = {cls: kind for kind, cls in ATTACKS.items()}
        if type(scenario.attack) not in kinds:
            raise ValueError(
                f"attack is a {type(scenario.attack).__name__}, which a file cannot hold; give a "
                "ChannelAttack with its transition matrix"
            )
        table["attack"] = {"kind": kinds[type(scenario.attack)]} | table["attack"]
    return table


def _plain(thing: Any) -> Any:
    if dataclasses.is_dataclass(thing):
        values = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
        return {name: _plain(value) for name, value in values.items() if value is not None}
    if not hasattr(thing, "dtype"):
        return thing
    # The shortest decimals, so that float32's 0.05 is not written as 0.05000000074505806.
    array = np.asarray(thing)
    short = array.astype(str).astype(np.float64)
    return np.where(short.astype(array.dtype) == array, short, array).tolist()


def _names(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def _subtable(table: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(table[name], dict):
        raise ValueError(f"{name} is {table[name]!r:.40}; give a table that starts with [{name}]")
    return table[name]


def _check_keys(table: dict[str, Any], cls: Any, place: str, extra: Collection[str] = ()) -> None:
    known = [*_names(cls), *extra, *(["format_version"] if cls is Scenario else [])]
    for key in table:
        if key in known:
            continue
        homes = [home for home, other in _HOMES.items() if key in _names(other)]
        close = difflib.get_close_matches(key.lower(), known, n=1)
        cure = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
        raise ValueError(f"{place} has no key {key!r}; {f'put it {homes[0]}' if homes else cure}")
    for field in dataclasses.fields(cls):
        if field.default is dataclasses.MISSING and field.name not in table:
            raise ValueError(f"{field.name} is missing from {place}; add it")


def _build(cls: Any, table: dict[str, Any], place: str, extra: Collection[str] = ()) -> Any:
    _check_keys(table, cls, place, extra)
    for field in dataclasses.fields(cls):
        if isinstance(table.get(field.name), bool) and field.type is not bool:
            raise ValueError(f"{field.name} is {table[field.name]}; true and false do not suit it")
    return cls(**table)
