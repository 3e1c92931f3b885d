"""`jaxdet attack` and `jaxdet design`: optimise one side, and confirm it by simulation."""

from dataclasses import replace
from typing import Any

import jaxdet as jd
from jaxdet.cli import options
from jaxdet.cli.commands import Attack, Design
from jaxdet.cli.keyed_design import design_start
from jaxdet.cli.scenario_flags import ScenarioFlags
from jaxdet.cli.study import Study
from jaxdet.model.memory import innermost, with_innermost


def attack(flags: ScenarioFlags, args: Attack) -> None:
    """Find the most harmful attack for a share of Byzantines."""
    before = flags.scenario()
    budget = _budget(before)
    study = Study.of("attack", args, "deflection" if args.kind == "informed" else "fisher")
    key = study.start(before, args.out, flags.scenario_file)
    settings = options.given(kind=args.kind, stealth=args.stealth, steps=study.steps(args.steps))
    optimum = jd.optimize_attack(
        key, before.network, **budget, objective=study.build_objective(before), **settings
    )
    cases = {
        "no attack": ScenarioFlags(fraction=0.0).applied_to(before),
        "before": before,
        "after": _under(before, optimum.attack),
    }
    study.finish(before, cases, optimum, args.out, args.as_json, **settings)


def design(flags: ScenarioFlags, args: Design) -> None:
    """Tune the quantizer's thresholds against an attack."""
    before, args = design_start(flags, args)
    tune = tuple(name.strip() for name in args.tune.split(",")) if args.tune else ()
    if args.minimax and (tune or args.max_pf is not None):
        raise ValueError("--minimax takes no --max-pf or --tune; leave out one or the other")
    information = "efficient" if before.network.keyed else "fisher"
    default = "pd" if args.max_pf is not None else "pe" if tune else information
    study = Study.of("design", args, default, max_pf=args.max_pf, tune=tune)
    key, goal = study.start(before, args.out, flags.scenario_file), study.build_objective(before)
    network = replace(before.network, **options.given(folded=args.folded))
    settings = options.given(
        per_sensor=args.per_sensor, unused=args.unused, steps=study.steps(args.steps)
    )
    old = before
    if args.minimax:
        optimum = jd.optimize_minimax(key, network, **_budget(before), objective=goal, **settings)
        reply = _budget(before) | options.given(steps=settings["steps"] if study.noisy else None)
        worst = jd.optimize_attack(key, before.network, **reply, objective=goal)
        old = _under(before, worst.attack)
    else:
        inner = innermost(before.attack)
        optimum = jd.optimize_thresholds(
            key, network, inner, objective=goal, max_pf=args.max_pf, tune=tune, **settings
        )
    cases = {
        "before": old,
        "after": _under(replace(before, network=optimum.network), optimum.attack),
    }
    study.finish(
        before,
        cases,
        optimum,
        args.out,
        args.as_json,
        minimax=args.minimax,
        folded=network.folded,
        **settings,
    )


def _under(scenario: jd.Scenario, attack: Any) -> jd.Scenario:
    """The optimisers know no memory, so their attack goes inside the scenario's own."""
    return replace(scenario, attack=with_innermost(scenario.attack, attack))


def _budget(scenario: Any) -> dict[str, Any]:
    if scenario.attack is None:
        raise ValueError("the scenario has no attack, so no share of Byzantines; give --fraction")
    return {name: getattr(scenario.attack, name) for name in ("fraction", "spare_references")}
