"""Each subcommand's flags and help. Nothing here loads JAX, so `--help` answers at once.

To add a subcommand, write its record, name its function in `work`, and list it in `COMMANDS`.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from typer import Argument, CallbackParam, Context, Option

# For the help alone. A test holds them to the library's.
OBSERVATIONS = "gaussian, generalized_gaussian, mean_shift, energy"
OBJECTIVES = "fisher, efficient, deflection, pd, pe, pf, kl, chernoff"
DETECTORS = (
    "LRT, GLRT, LMPT, GLRTRS, LMPTRS, EGLRTRS, ELMPTRS, EfficientScore, Reputation, Certified, "
    "Cusum"
)

_DETECTOR = f"The detector to simulate, and of the objective: {DETECTORS}."
_PFA = "The false-alarm rate asked for."
_TRIALS = "Trials under each hypothesis."
_ROUNDS = "Rounds per trial; the last is reported."


def flag(default: Any, text: str, *names: str, **more: Any) -> Any:
    """A field with its help, and with its names if they are not the field's."""
    return field(default=default, metadata={"flag": Option(*names, help=text, **more)})


@dataclass(frozen=True, kw_only=True)
class DetectorFlags:
    """The flags that set a detector."""

    pfa: float = flag(0.05, _PFA)
    tolerance: float = flag(0.5, "The tolerance of the enhanced detectors' filter.")
    captured: int = flag(0, "Sensors that Certified allows to send anything.")
    run_length: float = flag(
        1e6,
        "Cusum's least mean number of rounds to a false alarm, if tampering and missing "
        "reports are independent of the readings.",
    )


@dataclass(frozen=True, kw_only=True)
class OptimiserFlags:
    """The flags of a command that optimises, and then simulates its answer."""

    objective: str | None = flag(None, f"One of {OBJECTIVES}.  [default: fisher]")
    method: str = flag(
        "gaussian", "How a rate is found: gaussian, saddlepoint, or monte_carlo for any detector."
    )
    step_trials: int = flag(1024, "Trials in each step of monte_carlo.")
    steps: int | None = flag(
        None, "Steps from each start.  [default: 600; minimax 200; monte_carlo 100]"
    )
    trials: int = flag(100_000, _TRIALS)


@dataclass(frozen=True, kw_only=True)
class ResultFlags:
    """The flags of a command that reports rates."""

    rounds: int = flag(1, _ROUNDS)
    out: Path = flag(Path("results"), "The folder for the results.")
    as_json: bool = flag(False, "Print JSON in place of the table.", "--json")


@dataclass(frozen=True)
class ScenarioOptions:
    """Each field is a flag of the scenario, and None where the user left it out."""

    scenario_file: Path | None = flag(
        None, "A TOML scenario file. Flags override it.", "--scenario"
    )
    bits: int | None = flag(
        None, "Bits per report, with the best attack-free thresholds.  [default: 2]"
    )
    sensors: int | None = flag(
        None, "Sensors, references included.  [default: 280]", "--sensors", "--n-sensors"
    )
    references: int | None = flag(
        None, "Reference sensors.  [default: 80]", "--references", "--n-reference"
    )
    sparsity: float | None = flag(None, "The signal's sparsity, p.  [default: 0.05]")
    persistence: float | None = flag(
        None, "The chance that a round keeps the last round's hypothesis.  [default: 0]"
    )
    fraction: float | None = flag(None, "The share of Byzantines.  [default: 0.3]")
    flip_prob: float | None = flag(None, "How often they flip, P_A.  [default: 0.5]")
    spare_references: bool | None = flag(
        None, "Byzantine references stay honest.", "--spare-references/--no-spare-references"
    )
    placement: str | None = flag(None, "random or exact.  [default: exact in compare, else random]")
    observation: str | None = flag(None, f"One of {OBSERVATIONS}.  [default: gaussian]")
    shape: float | None = flag(None, "Generalized Gaussian noise of this shape; 1 is Laplace.")
    samples: int | None = flag(None, "Energy sensors, which add up this many complex samples.")
    signal: str | None = flag(
        None, "Their signal: steady, gaussian or rayleigh.  [default: steady]"
    )
    reference_offset: float | None = flag(
        None, "Noise deviations by which references' thresholds lie lower.  [default: 6]"
    )
    bit_error_rate: float | None = flag(
        None, "The link to the fusion centre flips each bit this often."
    )
    loss: float | None = flag(None, "The chance that a report is lost on the way.  [default: 0]")
    keyed: bool | None = flag(
        None, "Words travel through secret permutations.", "--keyed/--no-keyed"
    )
    sleep: int | None = flag(None, "The Byzantines are honest for this many rounds first.")
    active: str | None = flag(
        None, "The chance that they attack in each round, with commas; the last holds."
    )
    patience: int | None = flag(None, "A Byzantine is honest after this many top words in a row.")


@dataclass(frozen=True, kw_only=True)
class Command:
    """Each field is a flag. The scenario's are added, but for those redeclared or left out."""

    work: ClassVar[str]  # "module:function", called with the `ScenarioFlags` and this record
    left_out: ClassVar[tuple[str, ...]] = ()

    seed: int = flag(0, "The random seed.")
    cache: bool = flag(
        True, "Keep compiled code in your cache folder for next time.", envvar="JAXDET_CACHE"
    )

    @classmethod
    def name(cls) -> str:
        """What the user types."""
        return cls.__name__.removesuffix("Command").lower()


@dataclass(frozen=True, kw_only=True)
class CompareCommand(DetectorFlags, ResultFlags, Command):
    """Simulate every detector under attack. The default is the paper's setting."""

    work = "jaxdet.cli.compare:compare"

    flip_prob: str | None = flag(
        None, "The values of P_A, with commas.  [default: 0,0.1,0.3,0.5,0.7,1]"
    )
    over: list[str] | None = flag(
        None,
        "Vary a setting: pfa=0.01,0.1 or sensors=100:1050:50. Several move together.",
        metavar="NAME=VALUES",
    )
    grid: bool = flag(False, "Take every combination of --over.", "--grid")
    detector: str = flag("all", f"With commas, from {DETECTORS}.")
    pfa: float = flag(0.4, _PFA)
    rounds: int = flag(100, _ROUNDS)
    trials: int = flag(2000, _TRIALS)
    width: float | None = flag(None, "Stop early at intervals this narrow.")
    checkpoint: Path | None = flag(None, "Keep progress here; a rerun goes on.")
    coordinator: str | None = flag(None, "HOST:PORT of a cluster's process 0.")
    processes: int | None = flag(None, "The number of processes in it.")
    process_id: int | None = flag(None, "This one's number, from 0.")


@dataclass(frozen=True, kw_only=True)
class AttackCommand(OptimiserFlags, DetectorFlags, ResultFlags, Command):
    """Find the most harmful attack for a share of Byzantines."""

    work = "jaxdet.cli.tuning:attack"
    left_out = ("flip_prob",)

    kind: str = flag(
        "channel", "flip, channel, or informed (whose default objective is the deflection)."
    )
    stealth: float | None = flag(
        None, "The most L1 distance of a Byzantine's pmf from an honest one."
    )
    detector: str = flag("lrt", _DETECTOR)


def _if_given(context: Context, flag: CallbackParam, value: str) -> str | None:
    """None for a flag that was left out, whose default depends on the scenario."""
    source = context.get_parameter_source(flag.name or "")
    return None if source is not None and source.name == "DEFAULT" else value


@dataclass(frozen=True, kw_only=True)
class DesignCommand(OptimiserFlags, DetectorFlags, ResultFlags, Command):
    """Tune the quantizer's thresholds against an attack.

    --keyed makes a network for Certified and Cusum: by default with an unused word and no
    references, folded if the signal leaves the mean at 0, and tuned by --objective efficient.
    """

    work = "jaxdet.cli.tuning:design"

    minimax: bool = flag(False, "Tune against the worst channel.", "--minimax")
    folded: bool | None = flag(None, "Quantize the reading's absolute value.")
    per_sensor: bool | None = flag(None, "Give each sensor its own thresholds.")
    unused: int | None = flag(None, "Words to keep unused.  [default: 0; keyed 1]")
    max_pf: float | None = flag(None, "The most Pf that may be delivered.")
    tune: str | None = flag(
        None, "The detector's settings to tune too, with commas: pfa,tolerance."
    )
    detector: str | None = flag(
        "lrt",
        f"{_DETECTOR}  [default: LRT; keyed Certified]",
        show_default=False,
        callback=_if_given,
    )


@dataclass(frozen=True, kw_only=True)
class AuditCommand(DetectorFlags, ResultFlags, Command):
    """Search for the attacks that give a detector its highest Pf and its lowest Pd.

    What it finds is a lower bound on the harm.
    """

    work = "jaxdet.cli.audit:audit"
    left_out = ("flip_prob", "spare_references", "sleep", "active", "patience")

    fraction: str | None = flag(None, "The shares of Byzantines, with commas.  [default: 0.3]")
    detector: str | None = flag(None, f"One of {DETECTORS}.  [default: LMPTRS; keyed Certified]")
    tactics: str = flag(
        "all", "Besides a channel: none, or any of informed, sparing, watchful, scheduled."
    )
    trials: int = flag(10_000, "New trials that measure each attack found.")
    steps: int = flag(10, "Steps of the local search.")


@dataclass(frozen=True, kw_only=True)
class LayoutFlags:
    """The flags that say how a recording is laid out: the fields of `Layout`."""

    missing: list[str] | None = flag(None, "A further value that marks a gap. It may be repeated.")
    drop_columns: list[str] | None = flag(None, "Numbers from 1 or names: 1,5-8,time.")
    index: bool | None = flag(None, "The first column is an index or a time.")
    header: bool | None = flag(None, "The first row holds names.")
    skip_rows: int = flag(0, "Skip this many lines first.")
    delimiter: str | None = flag(None, "One character, or tab or space.")
    decimal: str | None = flag(None, "The decimal mark: . or ,")
    encoding: str | None = flag(None, "Such as cp1251.")
    transpose: bool = flag(False, "A row is a sensor.", "--transpose")
    array: str | None = flag(None, "The array of a .npz or .mat, or the sheet.")
    long: str | None = flag(
        None, "A row is one reading, in these columns.", metavar="TIME,SENSOR,VALUE"
    )
    wide: bool = flag(False, "A row is a round, though it looks --long.", "--wide")


@dataclass(frozen=True, kw_only=True)
class DetectCommand(DetectorFlags, LayoutFlags, Command):
    """Run a detector over a recording.

    Words need --scenario, and raw readings --baseline. The decisions are printed as CSV.
    """

    work = "jaxdet.cli.detect:detect"
    left_out = ("placement", "persistence")

    file: Path = field(
        metadata={"flag": Argument(help="A row per round, a column per sensor. - is stdin.")}
    )
    baseline: int | None = flag(
        None, "The file holds raw readings; learn the noise from this many rows."
    )
    calibration: str | None = flag(
        None,
        "How the decision level is set: held-out, on the baseline; or gaussian or "
        "saddlepoint, which trust the model.  "
        "[default: held-out with --baseline, else gaussian]",
    )
    difference: bool = flag(
        False, "Detect on changes from row to row, which cures drift.", "--difference"
    )
    whiten: bool = flag(True, "Take from each reading what the sensor's own past predicts.")
    detector: str | None = flag(
        None, f"One of {DETECTORS}.  [default: Certified if keyed, LMPTRS with references, or LMPT]"
    )
    sensors: int | None = flag(None, "For words.", "--sensors", "--n-sensors")
    references: int | None = flag(
        None, "The first sensors are references.", "--references", "--n-reference"
    )
    secret: int | None = flag(None, "The words are encoded; decode them with the key of this seed.")
    inject: bool = flag(False, "Apply the attack to the reports.", "--inject")
    plot: Path | None = flag(None, "Draw the run in this .png, .svg or .pdf.")
    suspects: Path | None = flag(None, "Write each sensor's verdict as CSV.")
    first_word: int | None = flag(None, "1 if the words count from 1.")


COMMANDS = (CompareCommand, AttackCommand, DesignCommand, AuditCommand, DetectCommand)
