"""`simulate`: an experiment's counts, added up on the host until they are enough."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdet._core import checks, compiling
from jaxdet._core.capabilities import has_memory, is_built_in
from jaxdet._core.pytree import Sealed, filter_jit
from jaxdet._core.settings import settings_of
from jaxdet.detectors.methods import Request, told_apart
from jaxdet.detectors.protocols import AnyDetector, check_detector
from jaxdet.model.reports import sample_reports
from jaxdet.model.scenario import MAX_ROUNDS, Scenario, check_scenario
from jaxdet.montecarlo import chunks
from jaxdet.montecarlo.experiment import Experiment, checked_present
from jaxdet.montecarlo.host import Batch, Kernel, run_trials
from jaxdet.montecarlo.importance import Tilt, WeightedAlarms
from jaxdet.montecarlo.lookups import alarms_for
from jaxdet.montecarlo.loop import Alarms, Loop
from jaxdet.montecarlo.multinomial import host_tables
from jaxdet.montecarlo.origins import new_origin
from jaxdet.montecarlo.progress import progress_bar, wants_bar
from jaxdet.montecarlo.results import (
    Simulation,
    add_trials,
    no_trials,
    origin_of,
    resumed,
    widest_interval,
)
from jaxdet.montecarlo.sources import build_source

MAX_TRIALS = 10**13
METHODS = ("plain", "importance")
_MOST_TOGETHER = 32  # runs side by side, each with tables of its own


def simulate(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    trials: int,
    rounds: int | None = None,
    warmup: int = 0,
    method: str = "plain",
    width: float | None = None,
    progress: bool | Callable[[Simulation], Any] | None = None,
    resume: Simulation | None = None,
    present: Any = None,
) -> Simulation:
    r"""$P_f$, $P_d$ and $P_e$ by Monte Carlo, on all of JAX's devices.

    Over $n$ trials without the signal and $n$ with it, whose prior is $\pi$,

    $$ \hat P_f = \frac{\text{false alarms}}{n}, \quad \hat P_d = \frac{\text{detections}}{n},
    \quad \hat P_e = (1 - \pi) \hat P_f + \pi (1 - \hat P_d). $$

    The counts depend on the key, and not on the number of devices. A trial that lies on the
    decision level may fall the other way on another kind of device, or in a far longer run, which
    is compiled with more care. An accelerator also places exact Byzantines by other draws.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth.
        trials: The number of trials under each hypothesis.
        rounds: Run each trial for this many rounds, and give the rates of each.
        warmup: Run this many rounds first, without counting them.
        method: `"importance"` tilts the trials towards the level and weights them back, to
            measure rare errors. It is for one round of a linear test with fixed weights.
        width: Stop before `trials` once every interval of `pf` and `pd` is at most this wide.
        progress: True shows a bar. A function is called with the result so far, after each batch.
        resume: An earlier result of this call, with fewer trials, to go on from. The counts end
            as those of one unbroken run.
        present: Whether the signal was there, in place of the prior: one boolean, or one for each
            round, the warm-up's included. Each round is still tried under both hypotheses, and
            this says which of them becomes the past of the next. It excludes a `persistence`.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> result = jd.simulate(jax.random.key(0), jd.LMPT(pfa=0.05), scenario, trials=3_000_000)
        >>> print(f"Pf {result.pf:.2f}, Pd {result.pd:.2f}")  # the attack breaks the LMPT's pfa
        Pf 0.14, Pd 0.64
    """
    width = None if width is None else float(checks.positive("width", width))
    shown = wants_bar(progress)
    run = prepare(key, detector, scenario, trials, rounds, warmup, method, present, resume)
    result = run.start

    def narrow(result: Simulation) -> bool:
        return width is not None and result.trials > 0 and widest_interval(result) <= width

    if result.trials == run.trials or narrow(result):
        return result
    with progress_bar(shown, "simulate", run.trials, "trial", result.trials) as bar:
        for batch in _batches([run]):
            before = result.trials
            for result in _growing(result, batch, 0, by_chunk=width is not None):  # noqa: B020
                if narrow(result):
                    break
            bar.advance(result.trials - before)
            if callable(progress):
                progress(result)
            if narrow(result):
                break
    return result


class Run(NamedTuple):
    """A call of `simulate`, checked and ready.

    Attributes:
        start: The result that it goes on from.
        trials: The trials that it ends with.
        room: The most trials that a device runs at once.
    """

    kernel: Kernel
    start: Simulation
    trials: int
    n_rounds: int
    room: int
    seconds: float


def prepare(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    trials: int,
    rounds: int | None = None,
    warmup: int = 0,
    method: str = "plain",
    present: Any = None,
    resume: Simulation | None = None,
) -> Run:
    """Check the arguments of `simulate`, and build its tables."""
    check_scenario(scenario)
    if any(map(checks.is_traced, jax.tree.leaves((key, detector, scenario, present)))):
        raise ValueError(
            "simulate got traced arguments, but it runs on the host; under jit, vmap or grad "
            "use estimate_rates" + ("" if present is None else ", with a prior in place of present")
        )
    stream = np.asarray(_stream_of(checks.random_key(key)))
    counted = 1 if rounds is None else checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    warmup = checks.integer("warmup", warmup, 0, MAX_ROUNDS)
    shape = () if rounds is None else (counted,)
    if checks.choice("method", method, METHODS) == "importance":
        check_detector(detector, scenario.network)
        request = Request("simulate", detector, told_apart(detector, scenario))
        request.check(method)  # else one round is no cure
        if shape or warmup:
            raise ValueError(
                f"rounds is {rounds} and warmup {warmup}, but method='importance' runs one round; "
                "leave them out, or use method='plain'"
            )
    settings: tuple[Any, ...] = detector, scenario, shape, warmup, method
    if present is not None:
        settings += (checked_present(present, warmup + counted),)
    experiment = Experiment.checked(detector, scenario, counted, warmup, present)
    _try_attack(key, scenario)
    n_rounds, room = experiment.n_rounds, chunks.Room.here()
    size, most = chunks.host_chunk(experiment, room)
    origin = new_origin(settings, stream.tobytes().hex(), size)
    if resume is not None:
        resume = resumed(resume, origin)
        size = origin_of("resume", resume).chunk
    # Chunks are numbered in 32 bits.
    trials = checks.integer("trials", trials, 1, min(MAX_TRIALS, size * 2**32))
    left = trials - (0 if resume is None else resume.trials)
    if left < 0:
        raise ValueError(f"trials is {trials}; give at least the {trials - left} already in resume")

    tilt = Tilt.of(detector, scenario) if method == "importance" else None
    source = build_source(experiment, host_tables, tilted=tilt and tilt.law)
    loop = Loop.of(experiment.as_data(), source, size)
    if tilt is not None:
        summary: Alarms = WeightedAlarms(tilt.alarms_are_rare)
    else:
        summary = alarms_for(experiment, loop, left) if room.cache else Alarms()
    start = resume or no_trials(shape, float(scenario.prior), origin, tilt and tilt.no_weights())
    kernel, seconds = Kernel(loop, summary, stream), chunks.seconds_of(experiment, left)
    return Run(kernel, start, trials, n_rounds, most, seconds)


_stream_of = filter_jit(chunks.stream_of, compiling.by_size(0))


def _try_attack(key: Array, scenario: Scenario) -> None:
    """Run a user's attack with memory where its reports can be checked, as a kernel's cannot."""
    parts = [scenario.attack, settings_of(scenario.attack).get("attack")]
    if any(has_memory(part) and not is_built_in(part) for part in parts):
        sample_reports(key, scenario, np.arange(8) % 2)


def _batches(runs: Sequence[Run]) -> Iterator[Batch]:
    first, kernels = runs[0], [run.kernel for run in runs]
    lanes = max(first.room // (len(runs) * first.kernel.loop.size), 1)
    n_rounds = max(run.n_rounds for run in runs)
    return run_trials(kernels, first.start.trials, first.trials, n_rounds, lanes, first.seconds)


def _growing(result: Simulation, batch: Batch, row: int, by_chunk: bool) -> Iterator[Simulation]:
    """The result as a batch is added to it.

    Weights go in chunk by chunk, so that their sums do not depend on the batches.
    """
    sizes, sums, shape = batch.sizes, batch.sums[:, row], np.shape(result.detections)
    if not by_chunk and result.weighting is None:
        sizes, sums = sizes.sum(keepdims=True), sums.sum(0, np.int64, keepdims=True)
    for size, own in zip(sizes.tolist(), sums, strict=True):
        alarms, *weights = own.reshape(-1, 2, *shape)
        result = add_trials(result, size, *alarms.astype(np.int64), *weights)
        yield result


def finished(runs: Iterator[Run]) -> Iterator[Simulation]:
    """The results of new runs with the same number of trials, in order.

    Where one run leaves an accelerator partly idle, those that share its program go beside it.
    """

    def program(run: Run) -> Any:
        leaves, layout = jax.tree.flatten(Sealed.of(run.kernel))
        return layout, [jax.typeof(leaf) for leaf in leaves]

    def results(together: list[Run]) -> list[Simulation]:
        found = [run.start for run in together]
        for batch in _batches(together):
            found = [[*_growing(one, batch, row, False)][-1] for row, one in enumerate(found)]
        return found

    together: list[Run] = []
    for run in runs:
        if together and program(run) != program(together[0]):
            yield from results(together)
            together = []
        together.append(run)
        each = max(run.trials, run.kernel.loop.size)
        if len(together) >= min(run.room // each, _MOST_TOGETHER):
            yield from results(together)
            together = []
    yield from results(together) if together else ()
