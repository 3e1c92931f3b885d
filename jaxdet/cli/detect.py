"""`jaxdet detect`: how a file of words or readings becomes reports."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxdet as jd
from jaxdet._core import checks
from jaxdet._core.capabilities import is_informed, setting
from jaxdet._core.settings import settings_of
from jaxdet.cli import options
from jaxdet.cli.catalogue import DETECTORS, asked_text, detector_name
from jaxdet.cli.commands import Detect
from jaxdet.cli.monitor import Monitor
from jaxdet.cli.passage import Passage
from jaxdet.cli.pieces import Piece, pieces
from jaxdet.cli.readings import Fitted, split_baseline
from jaxdet.cli.scenario_flags import ScenarioFlags
from jaxdet.cli.seeds import seed_key
from jaxdet.detectors.classical import CALIBRATIONS
from jaxdet.files.documents import naming
from jaxdet.files.output import check_outputs
from jaxdet.files.recordings import Recording, open_recording
from jaxdet.model.memory import innermost
from jaxdet.model.network import MAX_CELLS, MISSING, require_keyed


def detect(flags: ScenarioFlags, args: Detect) -> None:
    """Run a detector over a recording."""
    scenario_file = flags.scenario_file
    if scenario_file is None and args.baseline is None:
        raise ValueError(
            "give --scenario FILE for a file of words, or --baseline ROWS for readings"
        )
    if args.baseline is not None and (
        stray := options.given(sensors=args.sensors, first_word=args.first_word, secret=args.secret)
    ):
        flag = next(iter(stray)).replace("_", "-")
        raise ValueError(f"--{flag} is for a file of words; leave out either it or --baseline")
    if args.first_word is not None:
        checks.integer("first_word", args.first_word, 0, 1)
    if args.plot is not None:
        checks.choice("the suffix of --plot", args.plot.suffix.lower(), (".png", ".svg", ".pdf"))
    check_outputs([args.plot, args.suspects], [args.file, scenario_file])
    layout = args.layout()
    references = 0 if scenario_file is None and args.references is None else args.references
    if args.baseline is None:
        flags = replace(flags, sensors=args.sensors, references=references)
    scenario = flags.scenario()
    has_references = scenario.network.n_reference if references is None else references
    usual = "certified" if scenario.network.keyed else "lmptrs" if has_references else "lmpt"
    name = detector_name(args.detector or usual)
    rule = DETECTORS[name](args, scenario)
    if _calibration(args) == "saddlepoint":
        rule = _with_saddlepoint(rule)
    if args.secret is not None:
        require_keyed(scenario.network, "--secret")
    secret = None if args.secret is None else seed_key(args.secret, "secret")
    _check_injection(args.inject, scenario, rule, flags.attack_flags())
    # Recorded words have come through the link already; words made here have yet to.
    linked = args.baseline is not None and scenario.network.link is not None
    key = seed_key(args.seed) if args.inject or linked else None

    source = "standard input" if str(args.file) == "-" else str(args.file)
    network = scenario.network if args.baseline is None else None
    with naming(source), open_recording(args.file, layout, network) as recording:
        fitted, names = None, recording.names
        if args.baseline is None:
            words = pieces(recording.words(args.first_word), MISSING)
            words = words if secret is None else _decoded(secret, scenario.network, words)
        else:
            fitted, blocks = _fitted(recording, args, rule, scenario.network, references)
            scenario = replace(scenario, network=fitted.calibration.network)
            names, words = fitted.usable_names(), fitted.words(blocks)
        passage = None if key is None else Passage(key, scenario, attack=args.inject, link=linked)
        monitor = Monitor(rule, asked_text(name, args), scenario, names, passage, fitted)
        if args.suspects is not None:
            monitor.require_suspects()
        monitor.run(words)
    monitor.finish(source, recording.table.notes, args.plot, args.suspects)


def _decoded(secret: Array, network: jd.Network, sent: Iterator[Piece]) -> Iterator[Piece]:
    rounds = 0
    for words, size in sent:
        yield Piece(np.asarray(jd.decode(secret, network, words, first_round=rounds)), size)
        rounds += size


def _check_injection(inject: bool, scenario: jd.Scenario, rule: Any, flags: list[str]) -> None:
    inner = innermost(scenario.attack)
    if inject and (inner is None or is_informed(inner, scenario.network)):
        raise ValueError(
            "--inject needs an attack that does not know the hypothesis; give --fraction and "
            "--flip-prob, or a scenario with flips or a channel"
        )
    told = rule, setting(rule, "attack")
    unused = [flag for flag in flags if all(setting(thing, flag) is None for thing in told)]
    if unused and not inject:
        raise ValueError(
            f"--{unused[0].replace('_', '-')} means nothing to {type(rule).__name__}; "
            "add --inject to apply the attack to the recording"
        )


def _calibration(args: Detect) -> str:
    usual = "gaussian" if args.baseline is None else "held-out"
    way = checks.choice("calibration", args.calibration or usual, ("held-out", *CALIBRATIONS))
    if args.baseline is None and (way == "held-out" or args.difference):
        flag = "--difference" if args.difference else "--calibration held-out"
        raise ValueError(f"{flag} is for raw readings; leave it out, or give --baseline ROWS")
    return way


def _with_saddlepoint(rule: Any) -> Any:
    if "calibration" not in settings_of(rule):
        raise ValueError(
            f"calibration is 'saddlepoint', which {type(rule).__name__} does not offer; "
            "give --detector lmpt or lrt, or leave it out"
        )
    return replace(rule, calibration="saddlepoint")


def _fitted(
    recording: Recording, args: Detect, rule: Any, template: jd.Network, references: int | None
) -> tuple[Fitted, Iterator[np.ndarray]]:
    """The calibration on the baseline, and the blocks of all the readings."""
    if not template.equal_sensors:
        raise ValueError(
            "--baseline learns each sensor's noise, and the scenario has per-sensor settings; "
            "give it one set of thresholds, one noise_var and one gain"
        )
    names, held_out = recording.names, _calibration(args) == "held-out"
    rows = checks.integer("baseline", args.baseline, 2, MAX_CELLS // len(names))
    baseline, blocks = split_baseline(recording.readings(), rows)
    calibration = jd.calibrate(
        rule,
        replace(template, n_sensors=len(names), **options.given(n_reference=references)),
        baseline,
        difference=args.difference,
        trust_model=not held_out,
        key=jax.random.fold_in(seed_key(args.seed), 1),
        attack=setting(rule, "attack") if args.inject else None,
    )
    return Fitted(calibration, rows, names, held_out), blocks
