"""`jaxdet detect`: from its flags to a `Monitor`, and from that to CSV and a summary."""

import itertools
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdet as jd
from jaxdet._core import checks
from jaxdet._core.capabilities import is_informed, setting
from jaxdet._core.settings import settings_of
from jaxdet.cli.app import printable
from jaxdet.cli.commands import DetectCommand
from jaxdet.cli.objects import DETECTORS, ScenarioFlags, asked_text, detector_name, given, seed_key
from jaxdet.cli.terminal import attack_text
from jaxdet.detectors.classical import CALIBRATIONS
from jaxdet.files.documents import as_text_cell, check_outputs, csv_text, naming, write_atomically
from jaxdet.model.memory import innermost
from jaxdet.model.network import MAX_CELLS, is_lossy, require_keyed
from jaxdet.recordings.baseline import FOLDS
from jaxdet.recordings.doubts import listing
from jaxdet.recordings.monitor import Monitor, Passage
from jaxdet.recordings.reading import open_recording, split_baseline
from jaxdet.recordings.table import Layout


def detect(flags: ScenarioFlags, args: DetectCommand) -> None:
    """Run a detector over a recording."""
    _check_flags(args, flags.scenario_file)
    layout = Layout(**{flag.name: getattr(args, flag.name) for flag in fields(Layout)})
    references = 0 if flags.scenario_file is None and args.references is None else args.references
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
    linked = args.baseline is not None and _has_link(scenario.network)
    key = seed_key(args.seed) if args.inject or linked else None

    source = "standard input" if str(args.file) == "-" else str(args.file)
    network = scenario.network if args.baseline is None else None
    with naming(source), open_recording(args.file, layout, network) as recording:
        if args.baseline is None:
            baseline, blocks = None, recording.words(args.first_word)
        else:
            rows = checks.integer("baseline", args.baseline, 2, MAX_CELLS // len(recording.names))
            baseline, blocks = split_baseline(recording.readings(), rows)
            widen = flags.bits is None and flags.scenario_file is None
            rule = _calibrated(rule, scenario.network, references, baseline, args, widen)
            scenario = replace(scenario, network=rule.network)
        passage = None if key is None else Passage(key, scenario, attack=args.inject, link=linked)
        monitor = Monitor(
            rule, scenario, recording.names, baseline=baseline, secret=secret, passage=passage
        )
        if args.suspects is not None and not monitor.judges_sensors():
            raise ValueError(
                f"--suspects needs a verdict on each sensor, which {name} does not give; use "
                "--detector reputation, elmptrs or eglrtrs, or cusum if keyed"
            )
        for decision in monitor.run(blocks):
            first = monitor.rounds - len(decision.detected)
            _print_rows(first, decision)
            if recording.live:  # its summary may never come
                _say(f"Warning: {warning}" for warning in monitor.unheeded(first))
    heading = f"{name} at {asked_text(name, args)}"
    _write_files(monitor, args, f"{heading} on {Path(source).name}")
    _say([*recording.table.notes, *_fit_notes(monitor, args), *_summary(monitor, heading)])


def _say(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr, flush=True)


def _has_link(network: jd.Network) -> bool:
    return network.link is not None or is_lossy(network)


def _check_flags(args: DetectCommand, scenario_file: Path | None) -> None:
    if scenario_file is None and args.baseline is None:
        raise ValueError(
            "give --scenario FILE for a file of words, or --baseline ROWS for readings"
        )
    if args.baseline is not None and (
        stray := given(sensors=args.sensors, first_word=args.first_word, secret=args.secret)
    ):
        flag = next(iter(stray)).replace("_", "-")
        raise ValueError(f"--{flag} is for a file of words; leave out either it or --baseline")
    if args.first_word is not None:
        checks.integer("first_word", args.first_word, 0, 1)
    if args.plot is not None:
        checks.choice("the suffix of --plot", args.plot.suffix.lower(), (".png", ".svg", ".pdf"))
    check_outputs([args.plot, args.suspects], [args.file, scenario_file])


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


def _calibration(args: DetectCommand) -> str:
    usual = "gaussian" if args.baseline is None else "held-out"
    way = checks.choice("calibration", args.calibration or usual, ("held-out", *CALIBRATIONS))
    raw = {"--difference": args.difference, "--no-whiten": not args.whiten}
    raw["--calibration held-out"] = way == "held-out"
    if args.baseline is None and any(raw.values()):
        flag = next(filter(raw.get, raw))
        raise ValueError(f"{flag} is for raw readings; leave it out, or give --baseline ROWS")
    return way


def _with_saddlepoint(rule: Any) -> Any:
    if "calibration" not in settings_of(rule):
        raise ValueError(
            f"calibration is 'saddlepoint', which {type(rule).__name__} does not offer; "
            "give --detector lmpt or lrt, or leave it out"
        )
    return replace(rule, calibration="saddlepoint")


def _calibrated(
    rule: Any,
    template: jd.Network,
    references: int | None,
    baseline: np.ndarray,
    args: DetectCommand,
    widen: bool,
) -> jd.Calibration:
    if not template.equal_sensors:
        raise ValueError(
            "--baseline learns each sensor's noise, and the scenario has per-sensor settings; "
            "give it one set of thresholds, one noise_var and one gain"
        )
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        calibration = jd.calibrate(
            rule,
            replace(template, n_sensors=baseline.shape[1], **given(n_reference=references)),
            baseline,
            difference=args.difference,
            trust_model=_calibration(args) != "held-out",
            key=jax.random.fold_in(seed_key(args.seed), 1),
            attack=setting(rule, "attack") if args.inject else None,
            whiten=args.whiten,
            widen=widen,
        )
    _say(f"Warning: {warning.message}" for warning in caught)
    return calibration


def _print_rows(first: int, decision: Any) -> None:
    columns = {"round": first + np.arange(len(decision.detected))} | decision._asdict()
    columns["detected"] = decision.detected.astype(int)
    flagged, byzantine_prob = columns.pop("flagged"), columns.pop("byzantine_prob")
    verdicts = byzantine_prob if flagged is None else flagged
    columns["n_suspects"] = None if verdicts is None else (verdicts > 0.5).sum(1)
    texts = {name: values.astype(str) for name, values in columns.items() if values is not None}
    if not first:
        print(",".join(texts))
    print("\n".join(map(",".join, zip(*texts.values(), strict=True))), flush=True)


def _write_files(monitor: Monitor, args: DetectCommand, title: str) -> None:
    if args.suspects is not None:
        column, verdict = list(monitor.verdicts.items())[-1]
        values = (verdict.astype(int) if verdict.dtype == bool else verdict).astype(str)
        pairs = zip(map(as_text_cell, monitor.names), values, strict=True)
        write_atomically(args.suspects, csv_text([{"sensor": s, column: v} for s, v in pairs]))
    if args.plot is not None:
        from jaxdet import plots  # Matplotlib is slow to load

        bins = monitor.envelope
        drawn = plots.timeline(bins.step, bins.low, bins.high, printable(title))
        write_atomically(args.plot, plots.render(drawn, args.plot.suffix[1:].lower()))


def _fit_notes(monitor: Monitor, args: DetectCommand) -> Iterator[str]:
    """What was made of the baseline."""
    if (fit := monitor.calibration) is None:
        return
    if unusable := list(itertools.compress(monitor.columns, ~fit.baseline.usable)):
        what = "unchanging in slope" if fit.difference else "constant"
        yield f"Left out {len(unusable)} {what} or empty in the baseline: {listing(unusable, 200)}."
    if fit.difference:
        yield "Detected on changes from row to row, which hides slow events."
    if fit.widening != 1:
        yield (
            f"Made the thresholds {fit.widening:g} times as wide, since even a large rise or fall "
            "of all sensors would have raised no alarm; --bits keeps them as they are."
        )
    if _calibration(args) != "held-out":
        yield "Kept the model's decision level, which real readings need not fit."
        return
    if whitened := np.count_nonzero(fit.whitening.order):
        n = len(monitor.names)
        yield f"Whitened {whitened:,} of {n:,} sensors, whose readings follow their own past."
    outcome = f"raised it by {fit.offset:.3g}" if fit.offset else "kept it"
    yield (
        f"Calibrated on {FOLDS} held-out parts of the baseline: the model's decision level gave "
        f"alarms in {fit.held_out_alarms:,} of {args.baseline:,} rounds; {outcome}."
    )


def _summary(monitor: Monitor, heading: str) -> Iterator[str]:
    rounds, rows, names = monitor.rounds, len(monitor.baseline), monitor.names
    yield (
        f"{heading}: alarms in {monitor.alarms:,} of {rounds:,} rounds, from {len(names):,} "
        f"sensors; {monitor.gaps / rounds / len(names):.1%} of the reports are missing."
    )
    if rows:
        yield (
            f"After the baseline: {monitor.alarms - monitor.baseline_alarms:,} of "
            f"{rounds - rows:,} rounds. In it: {monitor.baseline_alarms:,} of {rows:,}."
        )
    if monitor.passage is not None and monitor.passage.attack is not None:
        yield f"Injected an attack: {attack_text(monitor.passage.attack)}."
    if monitor.passage is not None and _has_link(monitor.passage.network):
        yield "Passed the words through the link, with errors drawn from --seed."
    if not monitor.verdicts:
        keyed = monitor.network.keyed
        other = "Cusum does" if keyed else "Reputation does, given reference sensors"
        yield f"{type(monitor.detector).__name__} names no suspects; {other}."
    for verdict in monitor.verdicts.values():
        named = list(itertools.compress(names, verdict > 0.5))
        yield f"Suspected sensors ({len(named)}): {listing(named, 100) or 'none'}."
    yield from (f"Warning: {warning}" for warning in monitor.warnings())
