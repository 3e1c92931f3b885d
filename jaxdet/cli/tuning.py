"""`jaxdet attack` and `jaxdet design`: optimise one side, and confirm it by simulation."""

import sys
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from typer import Exit

import jaxdet as jd
from jaxdet import plots
from jaxdet._core import checks
from jaxdet._core.capabilities import has_count_rule, is_symmetric, setting
from jaxdet._core.settings import replaced, settings_of
from jaxdet.cli import objects, terminal
from jaxdet.cli.commands import AttackCommand, DesignCommand
from jaxdet.cli.objects import DETECTORS, ScenarioFlags, given
from jaxdet.design.objectives import DIVERGENCES, FIGURES, METHODS, RATES
from jaxdet.design.spaces import ThresholdSpace
from jaxdet.detectors.certified import MAX_SENSORS
from jaxdet.files.documents import check_outputs, write_atomically
from jaxdet.files.scenarios import scenario_table
from jaxdet.model.memory import innermost, with_innermost, wrappers
from jaxdet.model.scenario import MAX_ROUNDS
from jaxdet.montecarlo.simulate import MAX_TRIALS

INFORMATION = {"fisher": jd.fisher_information, "efficient": jd.efficient_information}
OBJECTIVES = (*INFORMATION, *FIGURES)
_RECORDED = ("pfa", "tolerance", "captured", "run_length", "rounds", "trials", "seed", "method")


def attack(flags: ScenarioFlags, args: AttackCommand) -> None:
    """Find the most harmful attack for a share of Byzantines."""
    before = flags.scenario()
    budget = _budget(before)
    study = Study(flags, args, before, "deflection" if args.kind == "informed" else "fisher")
    settings = given(kind=args.kind, stealth=args.stealth, steps=study.steps)
    goal = study.goal(before)
    optimum = jd.optimize_attack(study.key, before.network, **budget, objective=goal, **settings)
    unharmed = ScenarioFlags(fraction=0.0).applied_to(before)
    cases = {"no attack": unharmed, "before": before, "after": _under(before, optimum.attack)}
    study.finish(cases, optimum, settings)


def design(flags: ScenarioFlags, args: DesignCommand) -> None:
    """Tune the quantizer's thresholds against an attack."""
    before, args = design_start(flags, args)
    tune = tuple(name.strip() for name in args.tune.split(",")) if args.tune else ()
    if args.minimax and (tune or args.max_pf is not None):
        raise ValueError("--minimax takes no --max-pf or --tune; leave out one or the other")
    information = "efficient" if before.network.keyed else "fisher"
    default = "pd" if args.max_pf is not None else "pe" if tune else information
    study = Study(flags, args, before, default, args.max_pf, tune)
    key, goal = study.key, study.goal(before)
    network = replace(before.network, **given(folded=args.folded))
    settings = given(per_sensor=args.per_sensor, unused=args.unused, steps=study.steps)
    if args.minimax:
        optimum = jd.optimize_minimax(key, network, **_budget(before), objective=goal, **settings)
        reply = _budget(before) | given(steps=study.steps if study.noisy else None)
        worst = jd.optimize_attack(key, before.network, **reply, objective=goal)
        before = _under(before, worst.attack)
    else:
        inner = innermost(before.attack)
        optimum = jd.optimize_thresholds(
            key, network, inner, objective=goal, max_pf=args.max_pf, tune=tune, **settings
        )
    after = _under(replace(before, network=optimum.network), optimum.attack)
    settings = {"minimax": args.minimax, "folded": network.folded} | settings
    study.finish({"before": before, "after": after}, optimum, settings)


def design_start(flags: ScenarioFlags, args: DesignCommand) -> tuple[jd.Scenario, DesignCommand]:
    """The scenario and the flags. If keyed, its narrowest words are emptied so that Certified runs.

    Only `--keyed` itself folds and drops references: a keyed file has made those choices.
    """
    scenario = (
        replace(flags, references=flags.references or 0) if flags.keyed else flags
    ).scenario()
    network, folded = scenario.network, args.folded
    if not network.keyed:
        return scenario, args
    if flags.keyed and folded is None:
        law: Any = network.observation  # is folded where the sign says nothing
        folded = is_symmetric(law) and float(law.centre(1.0, jnp.ones(()))) == 0
    if folded is not None:
        edges = jnp.sort(jnp.abs(network.thresholds)) if folded else network.thresholds
        network = replace(network, thresholds=edges, folded=folded)
    unused = 1 if args.unused is None else args.unused
    space = ThresholdSpace.of(network, None, unused)
    if unused:
        network = space.decode(space.starts(jax.random.key(0), 1)[0], final=True)
    equal = network.equal_sensors and not args.per_sensor
    certifiable = unused and equal and network.n_ordinary <= MAX_SENSORS
    detector = args.detector or ("certified" if certifiable else None)
    return replace(scenario, network=network), replace(args, unused=unused, detector=detector)


def _under(scenario: jd.Scenario, attack: Any) -> jd.Scenario:
    """The optimisers know no memory, so their attack goes inside the scenario's own."""
    return replace(scenario, attack=with_innermost(scenario.attack, attack))


def _budget(scenario: Any) -> dict[str, Any]:
    if scenario.attack is None:
        raise ValueError("the scenario has no attack, so no share of Byzantines; give --fraction")
    return {name: getattr(scenario.attack, name) for name in ("fraction", "spare_references")}


class Study:
    """What both commands do round their optimiser: check, set an objective, confirm and report."""

    def __init__(
        self,
        flags: ScenarioFlags,
        args: AttackCommand | DesignCommand,
        start: jd.Scenario,
        default: str,
        max_pf: float | None = None,
        tune: tuple[str, ...] = (),
    ) -> None:
        """Refuse what would fail after the optimiser has run. `default` is the usual objective."""
        self.args, self.start, self.max_pf, self.tune = args, start, max_pf, tune
        self.command = args.name()
        self.noisy = checks.choice("method", args.method, METHODS) == "monte_carlo"
        self.steps = 100 if args.steps is None and self.noisy else args.steps
        self.needs_rates = args.method != "gaussian" or bool(tune) or max_pf is not None
        default = "pe" if self.needs_rates and default not in RATES else default
        self.objective = checks.choice("objective", args.objective or default, OBJECTIVES)
        self.name = objects.detector_name(args.detector or "lrt")
        checks.integer("rounds", args.rounds, 1, MAX_ROUNDS)
        checks.integer("trials", args.trials, 1, MAX_TRIALS)
        self.detector(start).init(start.network)
        self.outputs = [args.out / f"{self.command}.{kind}" for kind in ("toml", "png", "json")]
        check_outputs(self.outputs, [flags.scenario_file])
        self.key = objects.seed_key(args.seed)

    def detector(self, scenario: jd.Scenario) -> Any:
        return DETECTORS[self.name](self.args, scenario)

    def goal(self, scenario: jd.Scenario) -> Any:
        """The objective, as the optimisers take it."""
        args = self.args
        if self.objective not in RATES and self.needs_rates:
            raise ValueError(
                f"objective is {self.objective!r}, but --method, --max-pf and --tune are for a "
                "detector's rates; give --objective pd, pe or pf"
            )
        if self.objective in INFORMATION:
            return INFORMATION[self.objective]
        if self.objective in DIVERGENCES:
            return jd.Objective(self.objective, sparsity=scenario.sparsity)
        if self.name == "Certified" and self.command == "design":
            raise ValueError(
                f"objective is {self.objective!r}, but Certified's whole-number table has no slope "
                "in the thresholds; give --objective efficient, or another --detector"
            )
        counted = has_count_rule(self.detector(scenario), scenario.network)
        if not self.noisy and (self.name in objects.KEYED or not counted):
            raise ValueError(
                f"objective is {self.objective!r}, which has no closed form for {self.name}; "
                "give --objective fisher, --method monte_carlo with pd, pe or pf, or another "
                "--detector such as lmptrs"
            )

        def detector(attack: Any) -> Any:
            return self.detector(replace(scenario, attack=attack))

        settings: dict[str, Any] = {"prior": scenario.prior, "method": args.method}
        if self.noisy:
            trials = checks.integer("step_trials", args.step_trials, 1, 2**24)
            settings |= {"rounds": args.rounds, "trials": trials, "placement": scenario.placement}
            settings |= {"persistence": scenario.persistence}
        return jd.Objective(self.objective, detector, sparsity=scenario.sparsity, **settings)

    def _row(self, index: int, label: str, scenario: jd.Scenario, tuned: dict) -> dict[str, Any]:
        detector, goal = self.detector(scenario), self.goal(scenario)
        if tuned:
            detector = replaced(detector, **tuned)
            goal = replace(goal, detector=detector)
        if setting(detector, "calibration") and not self.needs_rates:
            detector = replace(detector, calibration="saddlepoint")  # the rows get the same Pf
        key = jax.random.fold_in(self.key, 100 + index)
        run: dict[str, Any] = {"trials": self.args.trials, "warmup": self.args.rounds - 1}
        result = jd.simulate(key, detector, scenario, **run, progress=terminal.is_watched())
        if self.noisy:
            value = getattr(result, self.objective)
        else:
            value = goal(scenario.network, innermost(scenario.attack))
        return {"case": label, "value": terminal.rounded(value)} | terminal.result_columns(result)

    def finish(self, cases: dict[str, jd.Scenario], optimum: jd.Optimum, settings: dict) -> None:
        """Simulate the cases, of which "after" is the answer, then write and print."""
        args, answer = self.args, cases["after"]
        tuned = {name: float(settings_of(optimum.detector)[name]) for name in self.tune}
        rows = [
            self._row(index, label, case, tuned if label == "after" else {})
            for index, (label, case) in enumerate(cases.items())
        ]
        asked = {"command": self.command, "objective": self.objective, "detector": self.name}
        asked |= {name: getattr(args, name) for name in (*_RECORDED, "step_trials")}
        settings = asked | {"max_pf": self.max_pf, "tune": self.tune} | settings
        verdict = {"converged": optimum.converged, "message": optimum.message, "tuned": tuned}
        text = terminal.json_text(
            self.start, settings, **verdict, answer=scenario_table(answer), results=rows
        )
        saved, plot, record = self.outputs
        jd.save_scenario(saved, answer)
        write_atomically(record, text)
        figure = plots.tuning(self.start, answer, optimum.trace, self.objective)
        write_atomically(plot, plots.render(figure))
        if args.as_json:
            print(text, end="")
        else:
            self._print(cases, rows, tuned)
            print(f"Optimiser: {optimum.message}\nWrote {saved}, {plot} and {record}")
        if not optimum.converged:
            print(f"jaxdet: {optimum.message}", file=sys.stderr)
            raise Exit(1)

    def _print(self, cases: dict[str, jd.Scenario], rows: list[dict], tuned: dict) -> None:
        args, answer = self.args, cases["after"]
        run = f"{objects.asked_text(self.name, args)}, round {args.rounds}, {args.trials:,} trials"
        print(f"{self.name}, {terminal.setting_text(self.start)}, {run}")
        print(f"Before: {terminal.attack_text(cases['before'].attack)}")
        cells = [[row["case"], f"{row['value']:.4g}", *terminal.rate_cells(row)] for row in rows]
        terminal.print_table(
            ["", f"objective ({self.objective})", *terminal.RATE_HEADINGS], [cells]
        )
        if wrappers(answer.attack):
            print("The objective takes the attack to be always on; the rates do not.")
        terminal.print_design(answer)
        for name, value in tuned.items():
            print(f"Tuned {name}: {value:.5g}")
