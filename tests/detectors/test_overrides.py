"""A subclass is obeyed or refused, and a shortcut is taken only where it is true."""

import sys
from dataclasses import fields, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet._core.capabilities import is_informed, same_result
from jaxdet.detectors import methods
from jaxdet.detectors.proofs import Standing, standing
from jaxdet.montecarlo.lookups import _weight_table
from tests.keyed import keyed
from tests.support import assert_rate, make_detector, small_network

KEY = jax.random.key(0)
PLAIN = jd.Scenario(small_network(), 0.3, jd.FlipAttack(0.3, 0.5))
KEYED = jd.Scenario(keyed(40), 0.3)
UNEQUAL = small_network(unequal=True)
ASKED = "LRT GLRT LMPT GLRTRS LMPTRS EGLRTRS ELMPTRS EfficientScore Reputation Certified"
DETECTORS = {name: make_detector(name, 0.1, PLAIN) for name in ASKED.split()} | {
    "BayesLRT": jd.BayesLRT(sparsity=0.3),
    "CountingRule": jd.CountingRule(3),
    "Cusum": jd.Cusum(100.0),
    "Mismatched": jd.Mismatched(jd.LMPTRS(0.1), PLAIN.network),
}
METHODS = [
    (name, method)
    for name, detector in DETECTORS.items()
    for method in dir(detector)
    if not method.startswith("_") and callable(getattr(detector, method))
]
READINGS = np.random.default_rng(0).normal(size=(30, 40))
CALLS = {
    "detect one": lambda d, s: jd.detect(d, s.network, np.zeros(40, int)),
    "detect many": lambda d, s: jd.detect(d, s.network, np.zeros((2, 40), int)),
    "calibrate": lambda d, s: jd.calibrate(d, s.network, READINGS),
    "gaussian": lambda d, s: jd.predict(d, s),
    "saddlepoint": lambda d, s: jd.predict(d, s, method="saddlepoint"),
    "exact": lambda d, s: jd.predict(d, s, method="exact"),
    "roc": lambda d, s: jd.roc(d, s, [0.1]),
    "deflection": jd.deflection,
    "sensors_needed": lambda d, s: jd.sensors_needed(d, s, pd=0.5, pf=0.5),
    "guarantee": jd.guarantee,
    "simulate": lambda d, s: jd.simulate(KEY, d, s, trials=8),
    "importance": lambda d, s: jd.simulate(KEY, d, s, trials=8, method="importance"),
    "sweep": lambda d, s: jd.sweep(KEY, d, s, over={"prior": [0.5]}, trials=8),
    "estimate_rates": lambda d, s: jd.estimate_rates(KEY, d, s, trials=8),
    "run_lengths": lambda d, s: jd.run_lengths(KEY, d, s, trials=8, limit=2),
    "audit": lambda d, s: jd.audit(KEY, d, s, fraction=0.3, steps=1, trials=8),
    "Objective": lambda d, s: jd.Objective("pd", d, sparsity=0.3)(s.network, s.attack),
}


class Obeyed(Exception):
    """The override is being used for the answer. Raising it spares the compiling."""


def use():
    """Stop here, unless jaxdet is only finding out what the detector is."""
    frame = sys._getframe()
    while frame:
        asking = frame.f_globals["__name__"].rpartition(".")[2] in ("proofs", "capabilities")
        if asking:
            return
        frame = frame.f_back
    raise Obeyed


@jax.tree_util.register_pytree_node_class
class Watched:
    """A state that tells when it is read."""

    def __init__(self, state):
        self.state = state

    def tree_flatten(self):
        return [self.state], None

    @classmethod
    def tree_unflatten(cls, _, parts):
        return cls(*parts)

    def __iter__(self):
        use()
        return iter(self.state)

    def __getattr__(self, name):
        if name not in ("add", "words"):
            raise AttributeError(name)
        use()
        return getattr(self.state, name)


def changed(detector, method):
    """The detector, as a subclass in which this method does something else."""

    def override(self, *arguments):
        if method == "init":
            state = super(cls, self).init(*arguments)
            if state == ():  # with no state to change, all that it can do is to object
                return use() or state
            return Watched(jax.tree.map(lambda x: x + 1, getattr(state, "table", state)))
        use()
        if method == "linear_test":
            return jd.LinearTest(jnp.eye(4)[3], 2.5)
        return arguments[1], jd.Decision(*map(jnp.asarray, (1.0, 0.0, True)))

    cls = type("Own", (type(detector),), {method: override})
    return like(cls, detector)


def like(cls, detector):
    return cls(**{field.name: getattr(detector, field.name) for field in fields(detector)})


def test_no_built_in_detector_is_left_out():
    classes = {name: getattr(jd, name) for name in jd.__all__}
    stepping = {name for name, cls in classes.items() if hasattr(cls, "step")}
    assert stepping - {"Detector", "StatefulAttack", "Scheduled", "Watchful"} == set(DETECTORS)


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_every_function_obeys_an_override_or_refuses_it(name, method, monkeypatch):
    detector = changed(DETECTORS[name], method)
    truth = KEYED if name in ("Certified", "Cusum") else PLAIN
    found = cache(lambda: standing(detector, truth.network))  # each would trace it afresh
    monkeypatch.setattr(methods, "standing", lambda *_: found())
    for function, call in CALLS.items():
        with pytest.raises((Obeyed, ValueError)) as outcome:
            call(detector, truth)
            pytest.fail(f"{function} ignored it")
        assert outcome.type is Obeyed or "Own" in str(outcome.value), function
    stateless = name in ("LRT", "GLRT", "LMPT", "EfficientScore", "BayesLRT", "CountingRule")
    if truth is PLAIN and method != "linear_test" and not (method == "init" and stateless):
        assert _weight_table(detector, UNEQUAL) is None


class Harmless:
    def init(self, network):
        return super().init(network)

    def decide(self, network, state, counts):
        state, decision = super().decide(network, state, counts)
        return state, decision._replace(flip_rate=counts.deviant)


@pytest.mark.parametrize("name", [name for name, method in METHODS if method == "linear_test"])
def test_an_override_that_leaves_the_verdict_keeps_the_linear_test(name):
    base = type(DETECTORS[name])
    bases = (base,) if name == "Mismatched" else (Harmless, base)
    detector = like(type("Own", bases, {"note": "mine"}), DETECTORS[name])
    assert standing(detector, PLAIN.network) is Standing.PROVED


def test_guarantee_takes_a_subclass_that_decides_alike():
    own = type("Own", (Harmless, jd.Certified), {})(0.1)
    np.testing.assert_array_equal(jd.guarantee(own, KEYED), jd.guarantee(jd.Certified(0.1), KEYED))


class Warm(jd.LMPTRS):
    def _initial_state(self, network):
        return jax.tree.map(lambda x: x + 9, super()._initial_state(network))


def test_a_private_hook_outdates_the_linear_test_inside_mismatched_too():
    for detector in (Warm(0.1), jd.Mismatched(Warm(0.1), PLAIN.network)):
        with pytest.raises(ValueError, match=r"linear_test is not the test.*exact"):
            jd.predict(detector, PLAIN, method="saddlepoint")
        with pytest.raises(ValueError, match="linear_test is not the test"):
            jax.eval_shape(lambda truth, rule=detector: jd.predict(rule, truth), PLAIN)
    jax.eval_shape(
        lambda rule: jd.predict(rule, PLAIN), type("Own", (Harmless, jd.LMPTRS), {})(0.1)
    )


def test_an_init_that_steps_through_past_rounds_is_obeyed_and_not_run_again_by_each_step():
    past, calls = np.array([0] * 3 + [3] * 7 + [1] * 30), []

    class Trained(jd.LMPTRS):
        def init(self, network):
            calls.append(None)
            state = super().init(network)
            for _ in range(4):
                state = self.step(network, state, past)[0]
            return state

    detector = Trained(0.1)
    detector.init(PLAIN.network)
    assert len(calls) == 1
    exact = jd.predict(detector, PLAIN, method="exact").pf
    assert abs(exact - jd.predict(jd.LMPTRS(0.1), PLAIN, method="exact").pf) > 0.05
    listed = replace(PLAIN, network=small_network(gain=np.ones(40)))
    assert_rate(jd.simulate(KEY, detector, listed, trials=20_000).false_alarms, 20_000, exact)


class ByHand(NamedTuple):
    """Its `linear_test` is true only for a `limit` above 4, and up to 5."""

    limit: float

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        tops = counts.words[3].sum()
        return state, jd.Decision(tops, self.limit, tops >= self.limit)

    def linear_test(self, network, counts, sparsity):
        return jd.LinearTest(jnp.eye(4)[3], 4.0)


def test_a_linear_test_that_cannot_be_proved_is_tried_and_never_simulated():
    truth = replace(PLAIN, attack=None)
    rate = stats.binom.sf(4, 30, stats.norm.sf(2.0249))
    assert jd.predict(ByHand(5.0), truth, method="saddlepoint").pf == pytest.approx(rate, rel=0.05)
    assert _weight_table(ByHand(5.0), UNEQUAL) is None
    for limit in (4.0, 6.0):  # the first differs in ties alone
        with pytest.raises(ValueError, match="ByHand, whose linear_test is not"):
            jd.predict(ByHand(limit), truth)
    with pytest.raises(ValueError, match="ByHand, whose linear_test is not"):
        jax.jit(lambda: jd.predict(ByHand(6.0), truth))()


def test_programs_that_differ_only_in_an_inner_constant_are_told_apart():
    def program(row):
        return jax.jit(lambda: jnp.asarray(np.eye(4)[[row] * 4]))

    class Contrary(NamedTuple):
        fraction: float

        def transition(self, n_words, present):
            return program(1 if present else 3)()

    assert same_result(program(1), program(1))
    assert is_informed(Contrary(0.1), PLAIN.network)


class Derived:
    def __init__(self, pfa):
        self.pfa, self.limit = pfa, 1 / pfa

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        return state, jd.LinearTest(jnp.eye(4)[3], self.limit).decide(counts)


def test_a_setting_that_is_no_longer_read_is_not_varied():
    with pytest.raises(ValueError, match="pfa changes nothing in what Derived"):
        jd.roc(Derived(0.1), PLAIN, [0.1, 0.2], method="exact")
    with pytest.raises(ValueError, match="pfa changes nothing in what Derived"):
        jd.sweep(KEY, Derived(0.1), PLAIN, over={"pfa": [0.1, 0.2]}, trials=8)


def test_a_borrowed_step_is_not_taken_for_ones_own_decide():
    rule = Derived(0.1)
    rule.step = jd.LMPT(0.1).step
    with pytest.raises(ValueError, match=r"Derived reads each sensor"):
        jd.predict(rule, PLAIN, method="exact")


def test_a_centre_that_the_signal_moves_is_refused():
    class Unmoved(jd.MeanShift):
        def centre(self, sparsity, snr):
            return 0.0

    with pytest.raises(ValueError, match="not symmetric"):
        small_network(observation=Unmoved())


def test_a_network_that_overrides_is_not_saved_as_a_plain_one(tmp_path):
    class Own(jd.Network):
        equal_sensors = property(lambda self: False)

    with pytest.raises(ValueError, match=r"Own.*cannot hold"):
        jd.save_scenario(tmp_path / "s.toml", jd.Scenario(Own([0.0], 9), 0.1))


def test_calibrate_refuses_a_verdict_that_no_level_governs():
    class Contrary(jd.LMPT):
        def decide(self, network, state, counts):
            state, decision = super().decide(network, state, counts)
            return state, decision._replace(detected=~decision.detected)

    with pytest.raises(ValueError, match="below its threshold"):
        jd.calibrate(Contrary(0.1), PLAIN.network, READINGS)
