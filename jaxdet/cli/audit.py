"""`jaxdet audit`: the worst attacks found on a detector, for each share of Byzantines."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdet as jd
from jaxdet import plots
from jaxdet._core import checks
from jaxdet.cli import objects, terminal
from jaxdet.cli.commands import AuditCommand
from jaxdet.cli.objects import DETECTORS, ScenarioFlags, asked_text, detector_name
from jaxdet.design.audit import CAVEAT, checked_tactics
from jaxdet.design.plans import TACTICS
from jaxdet.detectors.protocols import pfa_of
from jaxdet.files.documents import check_outputs, write_atomically
from jaxdet.files.scenarios import attack_table
from jaxdet.model.memory import innermost, wrappers
from jaxdet.montecarlo.display import rate_cell, rate_columns

_RATES = ("pf", "pd")


def audit(flags: ScenarioFlags, args: AuditCommand) -> None:
    """Audit each share, then write and print."""
    scenario, key = flags.scenario(), objects.seed_key(args.seed)
    name = detector_name(args.detector or ("certified" if scenario.network.keyed else "lmptrs"))
    shares, tactics = _shares(args.fraction, scenario), _tactics(args.tactics)
    files = {(s, rate): args.out / f"audit-{rate}-{s}.toml" for s in shares for rate in _RATES}
    plot, record = args.out / "audit.png", args.out / "audit.json"
    check_outputs([plot, record, *files.values()], [flags.scenario_file])

    def detector(fraction: Any) -> Any:
        told = ScenarioFlags(fraction=fraction).applied_to(scenario)
        return DETECTORS[name](args, told)

    search = objects.given(
        rounds=args.rounds, tactics=tactics, steps=args.steps, trials=args.trials
    )
    rows, shown = [], terminal.is_watched()
    for share, fraction in shares.items():
        found = jd.audit(
            key, detector(fraction), scenario, fraction=fraction, progress=shown, **search
        )
        row = {"detector": name, "fraction": share} | _columns(found)
        for rate, attack in zip(_RATES, (found.pf_attack, found.pd_attack), strict=True):
            jd.save_scenario(files[share, rate], replace(scenario, attack=attack))
            row[f"{rate}_file"] = files[share, rate].name
            row[f"{rate}_attack"] = attack_table(attack)
            row[f"{rate}_summary"] = summary(attack)
        rows.append(row)
    honest, key = replace(scenario, attack=None), jax.random.fold_in(key, 2**31)
    unharmed = jd.simulate(key, detector(0.0), honest, trials=args.trials, warmup=args.rounds - 1)
    baseline = {"detector": name, "fraction": 0.0} | _columns(unharmed)

    settings = {"command": "audit", "detector": name, "pfa": args.pfa, "seed": args.seed}
    settings |= {"tolerance": args.tolerance, **objects.keyed_settings([name], args), **search}
    text = terminal.json_text(scenario, settings, note=CAVEAT, no_attack=baseline, results=rows)
    # Of the scenario's attack, only a fraction for each sensor carries over.
    setting = terminal.setting_text(scenario, ["sleep", *(["fraction"] if args.fraction else [])])
    title = f"{name}, {setting}, {asked_text(name, args)}, round {args.rounds}"
    write_atomically(record, text)
    pfa = pfa_of(detector(0.0))
    write_atomically(plot, plots.render(plots.worst_rates([baseline, *rows], pfa, title)))
    if args.as_json:
        print(text, end="")
    else:
        _print(f"{title}, {args.trials:,} new trials", [baseline, *rows], [plot, record])
        if name == "Cusum":
            print(objects.CUSUM_NOTE)


def _shares(text: str | None, scenario: jd.Scenario) -> dict[float, Any]:
    """Each fraction to audit, which may be the scenario's for each sensor, by its share."""
    if text is None:
        if scenario.attack is None:
            raise ValueError("the scenario has no attack, so no share of it; give --fraction")
        share, own = terminal.rounded(objects.share_of(scenario)), scenario.attack.fraction
        return {share: own if np.ndim(own) else share}
    shares = objects.number_list("fraction", text)
    for share in shares:
        checks.probability("fraction", share)
    return {share: share for share in sorted(map(abs, shares))}


def _tactics(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    if names == ["all"]:
        return list(TACTICS)
    return [] if names == ["none"] else sorted(checked_tactics(names))


def _columns(result: Any) -> dict[str, Any]:
    return {name: terminal.rounded(value) for name, value in rate_columns(result, _RATES).items()}


def summary(attack: Any) -> str:
    """An attack of `audit` in a few words."""
    inner = innermost(attack)
    informed = isinstance(inner, jd.InformedAttack)
    rows = np.asarray(inner.pmfs if informed else inner.channel)
    parts = ["informed" if informed else "channel"]
    if (rows.min(0) == 1).any():
        parts = [f"stuck at word {rows[0].argmax()}"]
    elif not informed and (rows.diagonal() == 1).all():
        return "honest"
    parts += ["spares references"] if inner.spare_references else []
    for layer in wrappers(attack):
        parts.append(_timing(layer.active) if isinstance(layer, jd.Scheduled) else "watchful")
    return ", ".join(parts)


def _timing(active: Any) -> str:
    active = np.asarray(active)
    turn = int(np.argmax(active == active[-1])) + 1
    if not active[-1]:
        return f"stops in round {turn}"
    return f"{'bursts until' if active[0] else 'wakes in'} round {turn}"


def _print(title: str, rows: list[dict[str, Any]], written: list[Path]) -> None:
    def cells(row: dict[str, Any], rate: str) -> list[str]:
        return [rate_cell(row, rate, "{:.4f}".format, "-"), row.get(f"{rate}_summary", "no attack")]

    print(title)
    terminal.print_table(
        ["fraction", "highest Pf (95%)", "by", "lowest Pd (95%)", "by"],
        [[[f"{row['fraction']:g}", *cells(row, "pf"), *cells(row, "pd")] for row in rows]],
    )
    attacks = written[0].with_name("audit-*.toml")
    print(f"{CAVEAT}\nWrote {', '.join(map(str, written))} and the attacks, {attacks}")
