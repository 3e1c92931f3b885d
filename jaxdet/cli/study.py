"""What `jaxdet attack` and `jaxdet design` share: an objective, and confirming the answer."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
from typer import Exit

import jaxdet as jd
from jaxdet import plots
from jaxdet._core import checks
from jaxdet._core.capabilities import has_count_rule, setting
from jaxdet._core.settings import replaced, settings_of
from jaxdet.cli import report, terminal
from jaxdet.cli.catalogue import DETECTORS, KEYED, asked_text, detector_name
from jaxdet.cli.commands import Attack, Design
from jaxdet.cli.seeds import seed_key
from jaxdet.design.objectives import DIVERGENCES, FIGURES, METHODS, RATES
from jaxdet.files.documents import check_outputs, write_atomically
from jaxdet.files.scenarios import scenario_table
from jaxdet.model.memory import innermost, wrappers
from jaxdet.model.scenario import MAX_ROUNDS
from jaxdet.montecarlo.simulate import MAX_TRIALS

INFORMATION = {"fisher": jd.fisher_information, "efficient": jd.efficient_information}
OBJECTIVES = (*INFORMATION, *FIGURES)


@dataclass(frozen=True)
class Study:
    """The settings that both commands share."""

    command: str
    objective: str
    detector: str
    pfa: float
    tolerance: float
    captured: int
    run_length: float
    rounds: int
    trials: int
    seed: int
    method: str
    step_trials: int
    max_pf: float | None = None
    tune: tuple[str, ...] = ()

    @classmethod
    def of(cls, command: str, args: Attack | Design, default: str, **limits: Any) -> "Study":
        """From the flags. A method for rates makes Pe the default objective."""
        method = checks.choice("method", args.method, METHODS)
        if method != "gaussian" and default not in RATES:
            default = "pe"
        names = ("pfa", "tolerance", "rounds", "trials", "seed", "method", "step_trials")
        shared = {name: getattr(args, name) for name in (*names, *KEYED.values())}
        objective, detector = args.objective or default, detector_name(args.detector or "lrt")
        return cls(command, objective, detector, **shared, **limits)

    @property
    def noisy(self) -> bool:
        return self.method == "monte_carlo"

    def steps(self, given: int | None) -> int | None:
        return 100 if given is None and self.noisy else given

    def build_detector(self, scenario: jd.Scenario) -> Any:
        return DETECTORS[self.detector](self, scenario)

    def build_objective(self, scenario: jd.Scenario) -> Any:
        checks.choice("objective", self.objective, OBJECTIVES)
        if self.objective not in RATES and (
            self.method != "gaussian" or self.tune or self.max_pf is not None
        ):
            raise ValueError(
                f"objective is {self.objective!r}, but --method, --max-pf and --tune are for a "
                "detector's rates; give --objective pd, pe or pf"
            )
        if self.objective in INFORMATION:
            return INFORMATION[self.objective]
        if self.objective in DIVERGENCES:
            return jd.Objective(self.objective, sparsity=scenario.sparsity)
        if self.detector == "Certified" and self.command == "design":
            raise ValueError(
                f"objective is {self.objective!r}, but Certified's whole-number table has no slope "
                "in the thresholds; give --objective efficient, or another --detector"
            )
        counted = has_count_rule(self.build_detector(scenario), scenario.network)
        if not self.noisy and (self.detector in KEYED or not counted):
            raise ValueError(
                f"objective is {self.objective!r}, which has no closed form for {self.detector}; "
                "give --objective fisher, --method monte_carlo with pd, pe or pf, or another "
                "--detector such as lmptrs"
            )

        def detector(attack: Any) -> Any:
            return self.build_detector(replace(scenario, attack=attack))

        settings: dict[str, Any] = {"prior": scenario.prior, "method": self.method}
        if self.noisy:
            trials = checks.integer("step_trials", self.step_trials, 1, 2**24)
            settings |= {"rounds": self.rounds, "trials": trials, "placement": scenario.placement}
        return jd.Objective(self.objective, detector, sparsity=scenario.sparsity, **settings)

    def outputs(self, out: Path) -> list[Path]:
        return [out / f"{self.command}.{kind}" for kind in ("toml", "png", "json")]

    def start(self, scenario: jd.Scenario, out: Path, source: Path | None) -> jax.Array:
        """Refuse what would fail after the optimiser has run, and give its key."""
        checks.integer("rounds", self.rounds, 1, MAX_ROUNDS)
        checks.integer("trials", self.trials, 1, MAX_TRIALS)
        self.build_detector(scenario).init(scenario.network)
        check_outputs(self.outputs(out), [source])
        return seed_key(self.seed)

    def _row(self, index: int, label: str, scenario: jd.Scenario, tuned: dict) -> dict[str, Any]:
        detector, objective = self.build_detector(scenario), self.build_objective(scenario)
        if tuned:
            detector = replaced(detector, **tuned)
            objective = replace(objective, detector=detector)
        as_optimised = self.method != "gaussian" or self.tune or self.max_pf is not None
        if setting(detector, "calibration") and not as_optimised:
            detector = replace(detector, calibration="saddlepoint")  # the rows get the same Pf
        key = jax.random.fold_in(seed_key(self.seed), 100 + index)
        result = jd.simulate(
            key,
            detector,
            scenario,
            trials=self.trials,
            warmup=self.rounds - 1,
            progress=terminal.is_watched(),
        )
        if self.noisy:
            value = getattr(result, self.objective)
        else:
            value = objective(scenario.network, innermost(scenario.attack))
        return {"case": label, "value": report.rounded(value)} | report.result_columns(result)

    def finish(
        self,
        before: jd.Scenario,
        cases: dict[str, jd.Scenario],
        optimum: jd.Optimum,
        out: Path,
        as_json: bool,
        **settings: Any,
    ) -> None:
        """Simulate the cases, of which the last is the answer, then write and print."""
        tuned = {name: float(settings_of(optimum.detector)[name]) for name in self.tune}
        rows = [
            self._row(index, label, case, tuned if label == "after" else {})
            for index, (label, case) in enumerate(cases.items())
        ]
        answer = list(cases.values())[-1]
        verdict = {"converged": optimum.converged, "message": optimum.message, "tuned": tuned}
        text = report.json_text(
            before, vars(self) | settings, **verdict, answer=scenario_table(answer), results=rows
        )
        saved, plot, record = self.outputs(out)
        jd.save_scenario(saved, answer)
        write_atomically(record, text)
        write_atomically(
            plot, plots.render(plots.tuning(before, answer, optimum.trace, self.objective))
        )
        if as_json:
            print(text, end="")
        else:
            run = f"{asked_text(self.detector, self)}, round {self.rounds}, {self.trials:,} trials"
            print(f"{self.detector}, {terminal.setting_text(before)}, {run}")
            print(f"Before: {terminal.attack_text(cases['before'].attack)}")
            cells = [
                [row["case"], f"{row['value']:.4g}", *terminal.rate_cells(row)] for row in rows
            ]
            terminal.print_table(
                ["", f"objective ({self.objective})", *terminal.RATE_HEADINGS], [cells]
            )
            if wrappers(answer.attack):
                print("The objective takes the attack to be always on; the rates do not.")
            terminal.print_design(answer)
            for name, value in tuned.items():
                print(f"Tuned {name}: {value:.5g}")
            print(f"Optimiser: {optimum.message}\nWrote {saved}, {plot} and {record}")
        if not optimum.converged:
            print(f"jaxdet: {optimum.message}", file=sys.stderr)
            raise Exit(1)
