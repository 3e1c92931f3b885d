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
from jax import Array

from jaxdet._core import checks
from jaxdet._core.capabilities import overridden
from jaxdet.files.documents import (
    FORMAT_VERSION,
    check_version,
    naming,
    read_document,
    write_atomically,
)
from jaxdet.model.attacks import ATTACKS
from jaxdet.model.memory import WRAPPERS
from jaxdet.model.network import Network, bit_errors
from jaxdet.model.observations import OBSERVATIONS, Gaussian
from jaxdet.model.scenario import Scenario, check_scenario

# The fields that hold one of several classes, by `kind`. The first is the default.
_KINDS: dict[str, dict[str, Any]] = {"attack": ATTACKS | WRAPPERS, "observation": OBSERVATIONS}
_CURES = {
    "attack": "give a ChannelAttack with its transition matrix, alone or in Scheduled or Watchful",
    "observation": f"give one of {', '.join(cls.__name__ for cls in OBSERVATIONS.values())}",
}
_EXTRA_KEYS = {Scenario: ["format_version"], Network: ["bit_error_rate"]}
_HOMES = {"at the top, before any [table]": Scenario, "under [network]": Network} | {
    f'under [{place}], with kind = "{kind}"': cls
    for place, field in (("attack", "attack"), ("network.observation", "observation"))
    for kind, cls in _KINDS[field].items()
}


def load_scenario(path: str | os.PathLike) -> Scenario:
    """Read a scenario from a TOML file, whose keys are the fields' names.

    Examples:
        >>> import pathlib, tempfile, jaxdet as jd
        >>> text = "sparsity = 0.2\\n[network]\\nthresholds = [-1, 0, 1]\\nn_sensors = 40"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "mine.toml").write_text(text)
        ...     jd.load_scenario(f"{folder}/mine.toml").network.n_words
        4
    """
    with naming(path):
        try:
            table = tomllib.loads(read_document(path))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"it is not TOML ({error}); write lines like sparsity = 0.05"
            ) from None
        check_version(table.pop("format_version", FORMAT_VERSION))
        _check_keys(table, Scenario, "the top")
        table["network"] = _load_network(_subtable(table["network"], "network"))
        if "attack" in table:
            table["attack"] = _load_part("attack", table["attack"], "attack")
        return _build(Scenario, table, "the top")


def _load_network(table: dict[str, Any]) -> Network:
    if "observation" in table:
        part = table["observation"]
        part = {"kind": part} if isinstance(part, str) else part
        table["observation"] = _load_part("observation", part, "network.observation")
    rate = table.pop("bit_error_rate", None)
    if rate is not None and "link" in table:
        raise ValueError("[network] has both link and bit_error_rate; keep one")
    if isinstance(table.get("link"), int | float | dict | str):
        raise ValueError(
            f"link is {table['link']!r:.40}; give a matrix with a row per word sent, or write "
            "bit_error_rate = 0.01 under [network] in its place"
        )
    network = _build(Network, table, "[network]")
    if rate is None:
        return network
    if not isinstance(rate, list):
        return dataclasses.replace(network, link=link_of_rate(rate, network.n_words))
    if len(rate) != network.n_sensors:
        raise ValueError(
            f"bit_error_rate has {len(rate)} values; give one number, or {network.n_sensors}"
        )
    return dataclasses.replace(network, link=[link_of_rate(own, network.n_words) for own in rate])


def _load_part(field: str, value: Any, path: str) -> Any:
    """The attack or the observation in the table at a dotted path."""
    table, kinds = _subtable(value, path), _KINDS[field]
    kind = table.pop("kind", next(iter(kinds)))
    cls = kinds[checks.choice(f"kind of [{path}]" if "." in path else "kind", kind, list(kinds))]
    if cls in WRAPPERS.values():
        inner = f"{path}.attack"
        if "attack" not in table:
            raise ValueError(
                f"[{inner}] is missing; put there the attack that is {kind}, with its fraction"
            )
        if stray := [key for key in table if any(key in _names(c) for c in ATTACKS.values())]:
            raise ValueError(f"[{path}] has no key {stray[0]!r}; put it under [{inner}]")
        table["attack"] = _load_part(field, table["attack"], inner)
    return _build(cls, table, f"[{path}]", ["kind"])


def save_scenario(path: str | os.PathLike, scenario: Scenario) -> None:
    """Write a scenario as TOML, in one step. `load_scenario` gives it back unchanged.

    Examples:
        >>> import tempfile, jaxdet as jd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jd.save_scenario(f"{folder}/paper.toml", jd.paper_scenario())
        ...     jd.load_scenario(f"{folder}/paper.toml") == jd.paper_scenario()
        True
    """
    write_atomically(Path(path), tomli_w.dumps(scenario_table(scenario)))


def scenario_table(scenario: Scenario) -> dict[str, Any]:
    """A scenario in plain Python values, as its file has them."""
    check_scenario(scenario)
    table = {"format_version": FORMAT_VERSION} | _plain(scenario)
    network = table["network"]
    if network["observation"] == _part_table("observation", Gaussian()):
        del network["observation"]  # so that earlier releases read the file
    if not network["keyed"]:
        del network["keyed"]  # likewise
    if network["loss"] == 0:
        del network["loss"]
    link: Any = scenario.network.link
    rate = None if link is None else rate_of_link(link)
    if rate is not None and np.array_equal(link, link_of_rate(rate, scenario.network.n_words)):
        del network["link"]
        network["bit_error_rate"] = rate
    return table


def attack_table(attack: Any) -> dict[str, Any]:
    """An attack in plain Python values, with its `kind`."""
    return _part_table("attack", attack)


def _part_table(field: str, part: Any) -> dict[str, Any]:
    kinds = {cls: kind for kind, cls in _KINDS[field].items()}
    if type(part) not in kinds:
        raise ValueError(
            f"{field} is a {type(part).__name__}, which a file cannot hold; {_CURES[field]}"
        )
    return {"kind": kinds[type(part)]} | _plain(part)


def _plain(thing: Any) -> Any:
    for cls in (Scenario, Network):
        if isinstance(thing, cls) and (_names(thing) != _names(cls) or overridden(thing)):
            raise ValueError(
                f"{cls.__name__.lower()} is a {type(thing).__name__}, with fields or methods that "
                f"a file cannot hold; give a plain {cls.__name__}"
            )
    if dataclasses.is_dataclass(thing):
        values = {name: getattr(thing, name) for name in _names(thing)}
        return {
            name: _part_table(name, value) if name in _KINDS else _plain(value)
            for name, value in values.items()
            if value is not None
        }
    if not isinstance(thing, Array | np.ndarray | np.generic):
        return thing
    # The shortest decimals, so that float32's 0.05 is not written as 0.05000000074505806.
    array = np.asarray(thing)
    short = array.astype(str).astype(np.float64)
    return np.where(short.astype(array.dtype) == array, short, array).tolist()


def _names(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def _subtable(value: Any, path: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{path} is {value!r:.40}; give a table that starts with [{path}]")
    return value


def _check_keys(table: dict[str, Any], cls: Any, place: str, extra: Collection[str] = ()) -> None:
    known = [*_names(cls), *extra, *_EXTRA_KEYS.get(cls, [])]
    for key in table:
        if key in known:
            continue
        homes = [
            home
            for home, other in _HOMES.items()
            if key in (*_names(other), *_EXTRA_KEYS.get(other, []))
        ]
        close = difflib.get_close_matches(key.lower(), known, n=1)
        cure = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
        raise ValueError(f"{place} has no key {key!r}; {f'put it {homes[0]}' if homes else cure}")
    for field in dataclasses.fields(cls):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in table:
            raise ValueError(f"{field.name} is missing from {place}; add it")


def _build(cls: Any, table: dict[str, Any], place: str, extra: Collection[str] = ()) -> Any:
    _check_keys(table, cls, place, extra)
    for field in dataclasses.fields(cls):
        if isinstance(table.get(field.name), bool) and field.type is not bool:
            raise ValueError(f"{field.name} is {table[field.name]}; true and false do not suit it")
    return cls(**table)


def link_of_rate(rate: Any, n_words: int) -> Array:
    """The link that makes independent bit errors in words of this many values."""
    if isinstance(rate, bool):
        raise ValueError(f"bit_error_rate is {rate}; give a probability from 0 to 1")
    checks.probability("bit_error_rate", rate)
    if n_words.bit_count() != 1:
        raise ValueError(
            f"bit_error_rate needs whole bits, and the thresholds make {n_words} words; give 1, 3, "
            "7 ... thresholds, or the link as a matrix"
        )
    return bit_errors(n_words.bit_length() - 1, rate)


def rate_of_link(link: Array) -> float | None:
    """The bit error rate, to six digits, that makes this link. None if no rate does."""
    matrix = np.asarray(link, np.float64)
    if matrix.ndim > 2 or len(matrix).bit_count() != 1:
        return None
    rate = min(1.0, float(f"{matrix[0, 1::2].sum():.6g}"))  # how often word 0 turns odd
    return rate if np.allclose(matrix, link_of_rate(rate, len(matrix)), 1e-4, 1e-30) else None
