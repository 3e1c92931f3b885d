"""Each subcommand's flags and help. Nothing here loads JAX, so `--help` answers at once.

To add a subcommand, write its record, name its function in `work`, and list it in `COMMANDS`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

from typer import Argument, CallbackParam, Context, Option

from jaxdet.cli.catalogue import DETECTORS
from jaxdet.cli.options import DetectorFlags, OptimiserFlags, Pfa, ResultFlags, Rounds, Trials
from jaxdet.cli.slurm import has_peers

_DETECTOR_HELP = f"The detector to simulate, and of the objective: {', '.join(DETECTORS)}."


@dataclass(frozen=True, kw_only=True)
class Command:
    """Each field is a flag. The scenario's are added, but for those redeclared or left out."""

    work: ClassVar[str]  # "module:function", called with the `ScenarioFlags` and this record
    left_out: ClassVar[tuple[str, ...]] = ()

    seed: Annotated[int, Option(help="The random seed.")] = 0
    cache: Annotated[
        bool,
        Option(
            envvar="JAXDET_CACHE", help="Keep compiled code in your cache folder for next time."
        ),
    ] = True

    @property
    def in_cluster(self) -> bool:
        """Whether other processes share the work."""
        return False


@dataclass(frozen=True, kw_only=True)
class Compare(DetectorFlags, ResultFlags, Command):
    """Simulate every detector under attack. The default is the paper's setting."""

    work = "jaxdet.cli.compare:compare"

    flip_prob: Annotated[
        str | None, Option(help="The values of P_A, with commas.  [default: 0,0.1,0.3,0.5,0.7,1]")
    ] = None
    over: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUES",
            help="Vary a setting: pfa=0.01,0.1 or sensors=100:1050:50. Several move together.",
        ),
    ] = None
    grid: Annotated[bool, Option("--grid", help="Take every combination of --over.")] = False
    detector: Annotated[str, Option(help=f"With commas, from {', '.join(DETECTORS)}.")] = "all"
    pfa: Pfa = 0.4
    rounds: Rounds = 100
    trials: Trials = 2000
    width: Annotated[float | None, Option(help="Stop early at intervals this narrow.")] = None
    checkpoint: Annotated[Path | None, Option(help="Keep progress here; a rerun goes on.")] = None
    coordinator: Annotated[str | None, Option(help="HOST:PORT of a cluster's process 0.")] = None
    processes: Annotated[int | None, Option(help="The number of processes in it.")] = None
    process_id: Annotated[int | None, Option(help="This one's number, from 0.")] = None

    @property
    def in_cluster(self) -> bool:
        return self.coordinator is not None or has_peers()


@dataclass(frozen=True, kw_only=True)
class Attack(OptimiserFlags, DetectorFlags, ResultFlags, Command):
    """Find the most harmful attack for a share of Byzantines."""

    work = "jaxdet.cli.tuning:attack"
    left_out = ("flip_prob",)

    kind: Annotated[
        str, Option(help="flip, channel, or informed (whose default objective is the deflection).")
    ] = "channel"
    stealth: Annotated[
        float | None, Option(help="The most L1 distance of a Byzantine's pmf from an honest one.")
    ] = None
    detector: Annotated[str, Option(help=_DETECTOR_HELP)] = "lrt"


def _if_given(context: Context, flag: CallbackParam, value: str) -> str | None:
    """None for a flag that was left out, whose default depends on the scenario."""
    source = context.get_parameter_source(flag.name or "")
    return None if source is not None and source.name == "DEFAULT" else value


@dataclass(frozen=True, kw_only=True)
class Design(OptimiserFlags, DetectorFlags, ResultFlags, Command):
    """Tune the quantizer's thresholds against an attack.

    --keyed makes a network for Certified and Cusum: by default with an unused word and no
    references, folded if the signal leaves the mean at 0, and tuned by --objective efficient.
    """

    work = "jaxdet.cli.tuning:design"

    minimax: Annotated[bool, Option("--minimax", help="Tune against the worst channel.")] = False
    folded: Annotated[bool | None, Option(help="Quantize the reading's absolute value.")] = None
    per_sensor: Annotated[bool | None, Option(help="Give each sensor its own thresholds.")] = None
    unused: Annotated[int | None, Option(help="Words to keep unused.  [default: 0; keyed 1]")] = (
        None
    )
    max_pf: Annotated[float | None, Option(help="The most Pf that may be delivered.")] = None
    tune: Annotated[
        str | None, Option(help="The detector's settings to tune too, with commas: pfa,tolerance.")
    ] = None
    detector: Annotated[
        str | None,
        Option(
            help=f"{_DETECTOR_HELP}  [default: LRT; keyed Certified]",
            show_default=False,
            callback=_if_given,
        ),
    ] = "lrt"


@dataclass(frozen=True, kw_only=True)
class Audit(DetectorFlags, ResultFlags, Command):
    """Search for the attacks that give a detector its highest Pf and its lowest Pd.

    What it finds is a lower bound on the harm.
    """

    work = "jaxdet.cli.audit:audit"
    left_out = ("flip_prob", "spare_references", "sleep", "active", "patience")

    fraction: Annotated[
        str | None, Option(help="The shares of Byzantines, with commas.  [default: 0.3]")
    ] = None
    detector: Annotated[
        str | None,
        Option(help=f"One of {', '.join(DETECTORS)}.  [default: LMPTRS; keyed Certified]"),
    ] = None
    tactics: Annotated[
        str,
        Option(help="Besides a channel: none, or any of informed, sparing, watchful, scheduled."),
    ] = "all"
    trials: Annotated[int, Option(help="New trials that measure each attack found.")] = 10_000
    steps: Annotated[int, Option(help="Steps of the local search.")] = 10


@dataclass(frozen=True, kw_only=True)
class LayoutFlags:
    """The flags that say how a recording is laid out: the fields of `Layout`."""

    missing: Annotated[str | None, Option(help="A further value that marks a gap.")] = None
    drop_columns: Annotated[str | None, Option(help="Numbers from 1 or names: 1,5-8,time.")] = None
    index: Annotated[bool | None, Option(help="The first column is an index or a time.")] = None
    header: Annotated[bool | None, Option(help="The first row holds names.")] = None
    skip_rows: Annotated[int, Option(help="Skip this many lines first.")] = 0
    delimiter: Annotated[str | None, Option(help="One character, or tab or space.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(help="Such as cp1251.")] = None
    transpose: Annotated[bool, Option("--transpose", help="A row is a sensor.")] = False
    array: Annotated[str | None, Option(help="The array of a .npz or .mat, or the sheet.")] = None
    long: Annotated[
        str | None,
        Option(metavar="TIME,SENSOR,VALUE", help="A row is one reading, in these columns."),
    ] = None
    wide: Annotated[bool, Option("--wide", help="A row is a round, though it looks --long.")] = (
        False
    )


@dataclass(frozen=True, kw_only=True)
class Detect(DetectorFlags, LayoutFlags, Command):
    """Run a detector over a recording.

    Words need --scenario, and raw readings --baseline. The decisions are printed as CSV.
    """

    work = "jaxdet.cli.detect:detect"
    left_out = ("placement",)

    file: Annotated[Path, Argument(help="A row per round, a column per sensor. - is stdin.")]
    baseline: Annotated[
        int | None, Option(help="The file holds raw readings; learn the noise from this many rows.")
    ] = None
    calibration: Annotated[
        str | None,
        Option(
            help="How the decision level is set: held-out, on the baseline; or gaussian or "
            "saddlepoint, which trust the model.  "
            "[default: held-out with --baseline, else gaussian]"
        ),
    ] = None
    difference: Annotated[
        bool, Option("--difference", help="Detect on changes from row to row, which cures drift.")
    ] = False
    detector: Annotated[
        str | None,
        Option(
            help=f"One of {', '.join(DETECTORS)}.  "
            "[default: Certified if keyed, LMPTRS with references, or LMPT]"
        ),
    ] = None
    sensors: Annotated[int | None, Option("--sensors", "--n-sensors", help="For words.")] = None
    references: Annotated[
        int | None,
        Option("--references", "--n-reference", help="The first sensors are references."),
    ] = None
    secret: Annotated[
        int | None, Option(help="The words are encoded; decode them with the key of this seed.")
    ] = None
    inject: Annotated[bool, Option("--inject", help="Apply the attack to the reports.")] = False
    plot: Annotated[Path | None, Option(help="Draw the run in this .png, .svg or .pdf.")] = None
    suspects: Annotated[Path | None, Option(help="Write each sensor's verdict as CSV.")] = None
    first_word: Annotated[int | None, Option(help="1 if the words count from 1.")] = None


COMMANDS = (Compare, Attack, Design, Audit, Detect)
