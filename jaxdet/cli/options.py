"""The flags that several subcommands share. Nothing here loads JAX."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

# For the help alone. A test holds them to the library's.
OBSERVATIONS = ("gaussian", "generalized_gaussian", "mean_shift")
OBJECTIVES = ("fisher", "efficient", "deflection", "pd", "pe", "pf", "kl", "chernoff")

Pfa = Annotated[float, Option(help="The false-alarm rate asked for.")]
Trials = Annotated[int, Option(help="Trials under each hypothesis.")]
Rounds = Annotated[int, Option(help="Rounds per trial; the last is reported.")]


@dataclass(frozen=True, kw_only=True)
class DetectorFlags:
    """The flags that set a detector."""

    pfa: Pfa = 0.05
    tolerance: Annotated[float, Option(help="The tolerance of the enhanced detectors' filter.")] = (
        0.5
    )
    captured: Annotated[int, Option(help="Sensors that Certified allows to send anything.")] = 0
    run_length: Annotated[
        float,
        Option(
            help="Cusum's least mean number of rounds to a false alarm, if tampering and missing "
            "reports are independent of the readings."
        ),
    ] = 1e6


@dataclass(frozen=True, kw_only=True)
class OptimiserFlags:
    """The flags of a command that optimises, and then simulates its answer."""

    objective: Annotated[
        str | None, Option(help=f"One of {', '.join(OBJECTIVES)}.  [default: fisher]")
    ] = None
    method: Annotated[
        str,
        Option(help="How a rate is found: gaussian, saddlepoint, or monte_carlo for any detector."),
    ] = "gaussian"
    step_trials: Annotated[int, Option(help="Trials in each step of monte_carlo.")] = 1024
    steps: Annotated[
        int | None,
        Option(help="Steps from each start.  [default: 600; minimax 200; monte_carlo 100]"),
    ] = None
    trials: Trials = 100_000


@dataclass(frozen=True, kw_only=True)
class ResultFlags:
    """The flags of a command that reports rates."""

    rounds: Rounds = 1
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("results")
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False


@dataclass(frozen=True)
class ScenarioOptions:
    """Each field is a flag of the scenario, and None where the user left it out."""

    scenario_file: Annotated[
        Path | None, Option("--scenario", help="A TOML scenario file. Flags override it.")
    ] = None
    bits: Annotated[
        int | None,
        Option(help="Bits per report, with the best attack-free thresholds.  [default: 2]"),
    ] = None
    sensors: Annotated[
        int | None,
        Option("--sensors", "--n-sensors", help="Sensors, references included.  [default: 280]"),
    ] = None
    references: Annotated[
        int | None,
        Option("--references", "--n-reference", help="Reference sensors.  [default: 80]"),
    ] = None
    sparsity: Annotated[float | None, Option(help="The signal's sparsity, p.  [default: 0.05]")] = (
        None
    )
    fraction: Annotated[float | None, Option(help="The share of Byzantines.  [default: 0.3]")] = (
        None
    )
    flip_prob: Annotated[float | None, Option(help="How often they flip, P_A.  [default: 0.5]")] = (
        None
    )
    spare_references: Annotated[
        bool | None,
        Option(
            "--spare-references/--no-spare-references", help="Byzantine references stay honest."
        ),
    ] = None
    placement: Annotated[
        str | None, Option(help="random or exact.  [default: exact in compare, else random]")
    ] = None
    observation: Annotated[
        str | None, Option(help=f"One of {', '.join(OBSERVATIONS)}.  [default: gaussian]")
    ] = None
    shape: Annotated[
        float | None, Option(help="Generalized Gaussian noise of this shape; 1 is Laplace.")
    ] = None
    reference_offset: Annotated[
        float | None,
        Option(help="Noise deviations by which references' thresholds lie lower.  [default: 6]"),
    ] = None
    bit_error_rate: Annotated[
        float | None, Option(help="The link to the fusion centre flips each bit this often.")
    ] = None
    keyed: Annotated[
        bool | None,
        Option("--keyed/--no-keyed", help="Words travel through secret permutations."),
    ] = None
    sleep: Annotated[
        int | None, Option(help="The Byzantines are honest for this many rounds first.")
    ] = None
    active: Annotated[
        str | None,
        Option(help="The chance that they attack in each round, with commas; the last holds."),
    ] = None
    patience: Annotated[
        int | None, Option(help="A Byzantine is honest after this many top words in a row.")
    ] = None


def given(**values: Any) -> dict[str, Any]:
    """The flags that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def number_list(name: str, text: str) -> list[float]:
    """The numbers of a flag that takes several."""
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} is {text!r}; give numbers with commas: 0,0.5,1") from None
