"""`sweep`: several detectors along a range of settings."""

import threading
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from difflib import get_close_matches
from functools import partial
from itertools import count, product
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdet._core import capabilities, checks
from jaxdet._core.settings import replaced, settings_of
from jaxdet.analysis import prediction
from jaxdet.detectors.mismatched import Mismatched
from jaxdet.detectors.proofs import check_obeys
from jaxdet.detectors.protocols import check_detector
from jaxdet.model.network import Network
from jaxdet.model.observations import MeanShift
from jaxdet.model.scenario import MAX_ROUNDS, Scenario, check_scenario
from jaxdet.montecarlo.display import RATES, Columns, brief, rate_columns
from jaxdet.montecarlo.host import host_threads
from jaxdet.montecarlo.progress import Bar, progress_bar, wants_bar
from jaxdet.montecarlo.results import Simulation
from jaxdet.montecarlo.simulate import MAX_TRIALS, METHODS, finished, prepare, simulate
from jaxdet.numerics import normal

_SIZES = {"n_sensors", "n_reference"}
_MOST_THREADS = 4  # tracing holds Python's lock, so more would only wait for it

Point = dict[str, Any]
Kept = MutableMapping[int, Simulation]


class Case(NamedTuple):
    """One row of a sweep."""

    name: str
    point: Point
    detector: Any
    scenario: Scenario
    warmup: int = 0


def sweep(
    key: Array | None,
    detectors: Any,
    scenario: Scenario,
    *,
    over: Mapping[str, Any],
    trials: int | None = None,
    rounds: int | None = None,
    warmup: int = 0,
    grid: bool = False,
    method: str = "plain",
    width: float | None = None,
    present: Any = None,
    progress: bool | Callable[[int, int], Any] | None = None,
    resume: Kept | None = None,
) -> dict[str, np.ndarray]:
    """`simulate` or `predict` for each detector at each point, as a table that pandas takes.

    Args:
        key: A JAX random key. Each row has trials of its own.
        detectors: One, a list, or a mapping from their labels. In place of a detector you may
            give a function that makes one from each point's scenario. No field of the scenario
            then overwrites what it chose.
        scenario: The truth, but for what `over` replaces.
        over: The values of each field to vary: of the scenario, its network, observation or
            attack, or of the detectors, such as `"pfa"`. A detector that was told the truth
            about a field, as an LRT may be, goes on being told; `Mismatched` keeps its network.
            Write `"scenario.sparsity"` or `"detector.sparsity"` to change one side alone.
            Several fields move together, and must be equally long. An object, such as
            `"attack"`, is replaced before its fields. A name that changes nothing at some point
            is refused, but one detector may lack a setting that another has.
            `"pf"` and `"pd"` vary the sensors of `Network.from_rates`. Their columns are called
            `scenario.pf` and `scenario.pd`, since `pf` and `pd` are the detector's rates.
        trials: As in `simulate`. The methods of `predict` need neither trials nor a key.
        rounds: The rounds of a trial after `warmup`. The table has the rates of the last.
        warmup: As in `simulate`.
        grid: Take every combination of the fields' values, in place of moving them together.
        method: One of `simulate`'s, or of `predict`'s, which are for a first round.
        width: As in `simulate`.
        present: As in `simulate`.
        progress: True shows a bar. A function is called with the rows done and the rows in all.
        resume: A dict, empty at first, in which each row's `Simulation` so far is kept by the
            row's number. Give it again to go on after an interruption, or to more trials.

    Returns:
        NumPy columns with a row per detector and point: `detector`, the names in `over`, `pf`,
        `pd` and `pe`, their 95% intervals as `pf_low`, `pf_high` and so on, and `trials`. The
        methods of `predict` give no intervals or trials. It is a `dict` that prints as a table, in
        a notebook too.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> over = {"flip_prob": [0.0, 1.0]}
        >>> table = jd.sweep(jax.random.key(0), jd.LMPT(0.05), scenario, over=over, trials=10**6)
        >>> table["pf"].round(2).tolist()
        [0.06, 0.25]
    """
    predicts = checks.choice("method", method, (*METHODS, *prediction.METHODS)) not in METHODS
    warmup = checks.integer("warmup", warmup, 0, MAX_ROUNDS)
    warmup += 0 if rounds is None else checks.integer("rounds", rounds, 1, MAX_ROUNDS) - 1
    if not isinstance(resume, MutableMapping | None):
        raise ValueError(f"resume is {resume!r:.60}; give a dict, which is empty at first")
    if predicts:
        beyond = {"warmup or rounds": warmup or None, "width": width, "present": present}
        for name, value in (beyond | {"resume": resume}).items():
            if value is not None:
                raise ValueError(
                    f"method is {method!r}, which predicts a first round without trials, and so "
                    f"takes no {name}; leave that out, or give method='plain'"
                )
    shown, done = wants_bar(progress), count(1)
    cases = [case._replace(warmup=warmup) for case in sweep_cases(detectors, scenario, over, grid)]
    with progress_bar(shown, "sweep", len(cases), "row") as bar:

        def after_row() -> None:
            bar.advance()
            if callable(progress):
                progress(next(done), len(cases))

        rates: list[dict[str, Any]] = []
        if predicts:
            for case in cases:
                found = prediction.predict(case.detector, case.scenario, method=method)
                rates.append({rate: float(getattr(found, rate)) for rate in RATES})
                after_row()
        else:
            key, trials = checks.random_key(key), checks.integer("trials", trials, 1, MAX_TRIALS)
            results = run_cases(
                key, cases, trials, width, resume, after_row, method=method, present=present
            )
            rates = [rate_columns(result) | {"trials": result.trials} for result in results]
    rows = zip(cases, rates, strict=True)
    return Columns.of([{"detector": case.name, **case.point, **own} for case, own in rows])


def run_cases(
    key: Array,
    cases: Sequence[Case],
    trials: int,
    width: float | None,
    kept: Kept | None,
    after_row: Callable[[], None] = lambda: None,
    *,
    bar: Bar | None = None,
    threaded: bool = False,
    **options: Any,
) -> list[Simulation]:
    """Each case's result, going on from those in `kept`. A `bar` counts the trials.

    If `threaded`, a thread takes all the rows of a detector, which share compiled code, so one
    detector compiles while another is traced or run. Threads miss the settings of JAX's contexts.
    """
    results: dict[int, Simulation] = {}
    counted, stopping = [0] * len(cases), threading.Event()
    by_name: dict[str, list[int]] = {}
    for row, case in enumerate(cases):
        by_name.setdefault(case.name, []).append(row)

    def advance(row: int, done: int) -> None:
        (bar or Bar()).advance(done - counted[row])
        counted[row] = done
        if stopping.is_set():
            raise CancelledError

    def keep(row: int, result: Simulation) -> None:
        if kept is not None:
            kept[row] = result
        advance(row, result.trials)

    def call(function: Callable[..., Any], row: int, **more: Any) -> Any:
        _, _, detector, scenario, warmup = cases[row]
        own = jax.random.fold_in(key, row)
        return function(own, detector, scenario, trials=trials, warmup=warmup, **options, **more)

    def alone(row: int) -> Simulation:
        advance(row, 0)
        earlier = None if kept is None else kept.get(row)
        return call(simulate, row, width=width, resume=earlier, progress=partial(keep, row))

    def run(rows: Sequence[int]) -> None:
        found: Iterable[Simulation] = map(alone, rows)
        if width is None and kept is None:
            # The rows of a detector share one program, which is compiled for the work of all.
            runs, points = (call(prepare, row) for row in rows), len(cases) // len(by_name)
            found = finished(run._replace(seconds=points * run.seconds) for run in runs)
        for row, result in zip(rows, found, strict=True):
            results[row] = result
            advance(row, trials)
            after_row()

    threads = min(host_threads(), len(by_name), _MOST_THREADS) if threaded else 1
    if threads == 1:
        run(range(len(cases)))
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:  # the command lists the slowest detectors last, so those start first
                for job in as_completed(pool.submit(run, r) for r in reversed(by_name.values())):
                    job.result()
            finally:
                stopping.set()
    return [results[row] for row in range(len(cases))]


def sweep_cases(detectors: Any, scenario: Scenario, over: Any, grid: bool = False) -> list[Case]:
    """Every row, checked before any is run."""
    check_scenario(scenario)
    labelled, points = _labelled(detectors, scenario), sweep_points(over, checks.flag("grid", grid))
    truths = [_truth(scenario, point) for point in points]
    rows = [
        _row(label, detector, scenario, point, truth)
        for (label, detector), (point, truth) in product(
            labelled.items(), zip(points, truths, strict=True)
        )
    ]
    known = {
        "scenario": {name for truth in (scenario, *truths) for name in _settings(truth)},
        "detector": {name for row in rows for name in settings_of(row.case.detector)},
    }
    for name in points[0]:
        _check_name(name, known)
        for place in range(len(points)):
            _check_used(name, rows[place :: len(points)], known["scenario"])
    for start in range(0, len(rows), len(points)):
        _check_read(rows[start : start + len(points)])
    return [row.case for row in rows]


class _Row(NamedTuple):
    """A case, and the names in `over` that reached its scenario and its detector."""

    case: Case
    of_scenario: set[str]
    of_detector: set[str]


def _settings(thing: Any) -> dict[str, Any]:
    """The fields of an object, and its sensors' `pf` and `pd` if it is a scenario made of those."""
    settings = settings_of(thing)
    if not isinstance(thing, Scenario):
        return settings
    network = thing.network
    units = thing.sparsity, network.noise_var, network.signal_var
    one_bit = type(network.observation) is MeanShift and network.n_words == 2 and not network.folded
    if not one_bit or not all(np.all(np.asarray(value) == 1) for value in units):
        return settings
    edge = network.thresholds[..., 0]
    return {"pf": normal.tail(edge), "pd": normal.tail(edge - network.gain**0.5)} | settings


def _truth(scenario: Scenario, point: Point) -> Scenario:
    """A point's scenario. Of a sensor's two rates, one that the point does not name is kept."""
    changes = _for("scenario", point)
    truth = replaced(scenario, **changes)
    rates: Point = {name: changes[name] for name in ("pf", "pd") if name in changes}
    if rates.keys() <= settings_of(truth).keys():
        return truth
    name, known = next(iter(rates)), _settings(truth)
    if name not in known:
        raise ValueError(
            f"over has {name!r}, but the scenario is not of sensors known by their rates; give a "
            f"Network.from_rates at a sparsity of 1, or write 'detector.{name}' for a detector's"
        )
    for other in changes.keys() & {"thresholds", "gain"}:
        raise ValueError(f"over has {other!r} and {name!r}, which sets it; leave out one of them")
    new = checks.open_probability(name, rates[name], scalar=False)
    pair = {rate: known[rate] for rate in ("pf", "pd")}
    if not new.ndim:  # the kept rate comes back rounded, and must still be able to equal the new
        pair = {rate: np.where(abs(old - new) < 1e-5 * new, new, old) for rate, old in pair.items()}
    made = Network.from_rates(**pair | rates, n_sensors=truth.network.n_sensors)
    return replaced(truth, thresholds=made.thresholds, gain=made.gain)


def _row(label: str, detector: Any, base: Scenario, point: Point, truth: Scenario) -> _Row:
    rule = _made(detector, truth)
    if rule is detector:
        kept = _beliefs(rule, base)
    else:  # the function has seen the scenario. Only the sizes of a Mismatched are no choice.
        kept = set(settings_of(truth)) - (_SIZES if isinstance(rule, Mismatched) else set())
    changes = {name: value for name, value in point.items() if name not in kept}
    rule = replaced(rule, **_for("detector", changes))
    check_detector(rule, truth.network)
    reached = _reached("scenario", point, truth), _reached("detector", changes, rule)
    return _Row(Case(label, point, rule, truth), *reached)


def _reached(side: str, point: Point, thing: Any) -> set[str]:
    fields = _for(side, point).keys() & _settings(thing).keys()
    return {f"{side}.{name}" if f"{side}.{name}" in point else name for name in fields}


def _check_used(name: str, rows: list[_Row], of_scenario: set[str]) -> None:
    """Refuse a name that misses a row of one point. A detector may lack what another has."""
    missed = [row.case for row in rows if name not in row.of_scenario | row.of_detector]
    if missed and (len(missed) == len(rows) or name in of_scenario):
        raise ValueError(
            f"over has {name!r}, which changes nothing for {missed[0].name} at "
            f"{brief(missed[0].point)}; sweep that point apart, without {name!r}"
        )


def _check_read(rows: list[_Row]) -> None:
    """Refuse a name that sets a field of one detector, which never reads it."""
    first = rows[0]
    detector, network = first.case.detector, first.case.scenario.network
    for name in first.of_detector - first.of_scenario:
        field, values = name.removeprefix("detector."), [row.case.point[name] for row in rows]
        if others := [value for value in values if not _same(value, values[0])]:
            check_obeys(detector, network, field, others)


def _beliefs(detector: Any, scenario: Scenario) -> set[str]:
    """The fields that the detector shares with the scenario, and has its own view of."""
    own, true = settings_of(detector), settings_of(scenario)
    kept = {name for name in own.keys() & true.keys() if not _same(own[name], true[name])}
    if isinstance(own.get("network"), Network):
        kept |= {"network", *settings_of(own["network"])} - _SIZES
    return kept


def _same(first: Any, second: Any) -> bool:
    layout: Any
    (mine, layout), (theirs, other_layout) = map(jax.tree.flatten, (first, second))
    return layout == other_layout and all(map(np.array_equal, mine, theirs))


def _made(detector: Any, scenario: Scenario) -> Any:
    is_factory = callable(detector) and not capabilities.is_detector(detector)
    made = detector(scenario) if is_factory else detector
    if isinstance(made, type) or not capabilities.is_detector(made):
        check_detector(made, scenario.network)
    return made


def _labelled(detectors: Any, scenario: Scenario) -> dict[str, Any]:
    if isinstance(detectors, Mapping):
        labelled = {str(label): detector for label, detector in detectors.items()}
    else:
        many = isinstance(detectors, list | tuple) and not capabilities.is_detector(detectors)
        detectors = list(detectors) if many else [detectors]
        names = [type(_made(detector, scenario)).__name__ for detector in detectors]
        labels = (
            f"{name} {names[: place + 1].count(name)}" if names.count(name) > 1 else name
            for place, name in enumerate(names)
        )
        labelled = dict(zip(labels, detectors, strict=True))
    if not labelled:
        raise ValueError("detectors is empty; give one or more, such as [LMPTRS(pfa=0.05)]")
    return labelled


def sweep_points(over: Any, grid: bool) -> list[Point]:
    """The values of each point, by name."""
    if not isinstance(over, Mapping) or not over:
        raise ValueError(f"over is {over!r:.60}; give a mapping like {{'n_sensors': [100, 200]}}")
    # The columns pf and pd hold a row's results, so a sensor's own go by their full names.
    columns = {
        f"scenario.{name}" if name in ("pf", "pd") else name: _values(name, values)
        for name, values in over.items()
    }
    if len(columns) < len(over):
        raise ValueError(f"over has {list(over)}, which name a sensor's rate twice; leave out one")
    lengths = {name: len(values) for name, values in columns.items()}
    if not grid and len(set(lengths.values())) > 1:
        raise ValueError(
            f"over has the lengths {lengths}; make them equal, or give grid=True for every "
            "combination"
        )
    rows = product(*columns.values()) if grid else zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, np.ndarray | Array):
        values = np.asarray(values).tolist()
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise ValueError(f"over[{name!r}] is {values!r:.60}; give a list of one value or more")
    return listed


def _check_name(name: Any, known: dict[str, set[str]]) -> None:
    plain = set.union(*known.values()) - {"detector"}
    if name in plain or any(name == f"{side}.{field}" for side in known for field in known[side]):
        if name not in (*RATES, "trials"):
            return
        raise ValueError(f"over has {name!r}, which is a column too; write 'detector.{name}'")
    close = get_close_matches(str(name), plain, n=1)
    cure = f"did you mean {close[0]!r}?" if close else f"give some of {', '.join(sorted(plain))}"
    raise ValueError(f"over has {name!r}, which is no field of the scenario or a detector; {cure}")


def _for(side: str, point: Point) -> dict[str, Any]:
    """The values that change one side, by their fields' names. One that names the side wins."""
    values, prefix = {str(name): value for name, value in point.items()}, f"{side}."
    own = {name.removeprefix(prefix): values[name] for name in values if name.startswith(prefix)}
    return {name: value for name, value in values.items() if "." not in name} | own
