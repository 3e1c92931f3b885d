"""Which method applies to a detector and a scenario, and what to use where one does not.

A refusal takes its cure from the same tests that refuse, so the cure is not refused in its turn.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import jax

from jaxdet._core.capabilities import has_count_rule, offers_linear_test
from jaxdet._core.checks import is_traced
from jaxdet._core.compiling import is_concrete
from jaxdet._core.pytree import hidden_tracers
from jaxdet.detectors.classical import CountingRule
from jaxdet.detectors.linear import dependence
from jaxdet.detectors.proofs import Standing, contradicts, standing, unwrapped
from jaxdet.detectors.protocols import AnyDetector, as_seen, pfa_of
from jaxdet.model.attacks import names_sensors
from jaxdet.model.network import Network, is_lossy
from jaxdet.model.scenario import Scenario, coupling

MAX_EXACT_CELLS = 4 * 10**8
"""The most count vectors under one hypothesis, times the number of words."""
MAX_OUTCOMES = 2**22
"""The most outcomes of a round, where the exact method takes sensors one by one."""
MAX_STEPS = 4 * 10**9
"""The most arithmetic that it spends on the law of counts that are no multinomial."""

Caller = Literal["predict", "roc", "sensors_needed", "deflection", "simulate"]


def roc_setting(detector: AnyDetector, network: Network) -> str:
    """The name of the setting that moves a detector along its ROC."""
    counting = pfa_of(detector) is None and isinstance(
        unwrapped(detector, network)[0], CountingRule
    )
    return "k" if counting else "pfa"


def told_apart(detector: AnyDetector, scenario: Scenario) -> Scenario:
    """The same truth, with a group for each sensor if the detector tells equal ones apart."""
    network = as_seen(detector, scenario.network)
    return scenario if network is scenario.network else replace(scenario, network=network)


class Request(NamedTuple):
    """What a user asked of which function.

    Attributes:
        others: The call's other arguments that a transform may trace.
    """

    caller: Caller
    detector: AnyDetector
    scenario: Scenario
    others: object = None

    def check(self, method: str) -> None:
        """Refuse a method that does not apply."""
        what = "deflection" if self.caller == "deflection" else f"method={method!r}"
        if reason := self._obstacle(method, what):
            raise self.refusal(reason, method)
        if coupled := coupling(self.scenario, places=method == "exact"):
            raise ValueError(
                f"{what} does not model {coupled.settings}; use {self.cure(method)}, "
                f"or give {coupled.changes}"
            )

    def refusal(self, reason: str, method: str) -> ValueError:
        """The error for a method that does not apply for this reason."""
        purpose = "for the rates, " if self.caller == "deflection" else ""
        return ValueError(f"{reason}; {purpose}use {self.cure(method)}")

    def cure(self, refused: str = "") -> str:
        """The other ways to the true rates that apply here."""
        host = self.on_host() and not hidden_tracers((self.detector, self.scenario))
        candidates = ["saddlepoint"]
        if host and _exact_surely_fits(self.detector, self.scenario):
            candidates.append("exact")
        methods = [
            f"method={method!r}"
            for method in candidates
            if method != refused
            and not coupling(self.scenario, places=method == "exact")
            and not self._obstacle(method, "")
        ]
        if not methods:
            return self._monte_carlo(host)
        function = "predict with " if self.caller in ("deflection", "simulate") else ""
        return f"{function}{' or '.join(methods)}, or {self._monte_carlo(host)}"

    def on_host(self) -> bool:
        """Whether no transform traces the call. Under `jit` even a constant is traced."""
        return is_concrete(self.detector, self.scenario, self.others)

    def _monte_carlo(self, host: bool) -> str:
        setting = roc_setting(self.detector, self.scenario.network)
        varied = {"roc": setting, "sensors_needed": "n_sensors"}.get(self.caller)
        if not host:
            return f"estimate_rates at each {varied}" if varied else "estimate_rates"
        if varied:
            return f"sweep with over={{{varied!r}: [...]}}"
        return "method='plain'" if self.caller == "simulate" else "simulate"

    def _obstacle(self, method: str, what: str) -> str | None:
        """Why the method does not suit the detector, the network or the transform, if so."""
        detector, network = self.detector, self.scenario.network
        name = type(detector).__name__
        if method == "importance":
            reads = offers_linear_test(detector, network) and dependence(detector, network)
            if not reads or reads.words or reads.deviant or reads.sparsity:
                return f"{what} tilts a linear_test of fixed weights, and detector is {name}"
            if reads.heard:
                return f"{what} needs a fixed level, and with loss that of {name} follows the gaps"
            return self._doubt(what)
        if method == "exact":
            host = self.on_host()
            return None if host else f"{what} runs on the host, and not under jit, vmap or grad"
        if not has_count_rule(detector, network):
            return (
                f"detector is {name}, but {what} covers only count rules, which have decide and "
                "keep no record of each sensor"
            )
        if method == "saddlepoint" and offers_linear_test(detector, network):
            reads = dependence(detector, network)
            if reads.words or reads.sparsity:
                return (
                    f"{what} needs fixed weights, or ones that the references alone set, and "
                    f"those of {name} depend on the ordinary sensors' words"
                )
            if is_lossy(network) and reads.deviant and network.n_reference:
                return f"{what} does not model loss among the references, which {name} reads"
            if reads.heard and (not network.equal_sensors or names_sensors(self.scenario.attack)):
                return (
                    f"{what} does not model loss among sensors that differ, where the test of "
                    f"{name} depends on whose reports arrive"
                )
        return self._doubt(what)

    def _doubt(self, what: str) -> str | None:
        """Why `linear_test` cannot stand for `decide`, if so."""
        detector, scenario = self.detector, self.scenario
        found, name = standing(detector, scenario.network), type(detector).__name__
        if found is Standing.ABSENT:
            return (
                f"detector is {name}, which has no linear_test to go with its decide, and {what} "
                "needs one"
            )
        if found is Standing.CLAIMED and not coupling(scenario) and self._is_known():
            with jax.core.eval_context():
                found = Standing.OUTDATED if contradicts(detector, scenario) else found
        if found is Standing.OUTDATED:
            return (
                f"detector is {name}, whose linear_test is not the test that its decide applies "
                f"from the state that its init gives, and {what} needs that test"
            )
        return None

    def _is_known(self) -> bool:
        """Whether the detector and the scenario hold no traced value."""
        both = self.detector, self.scenario
        return not any(map(is_traced, jax.tree.leaves(both))) and not hidden_tracers(both)


def _exact_surely_fits(detector: AnyDetector, scenario: Scenario) -> bool:
    """Whether the outcomes that carry mass are few enough, even if all words are as likely."""
    network, attack, lossy = scenario.network, scenario.attack, is_lossy(scenario.network)
    k, m, r = network.n_words + lossy, network.n_ordinary, network.n_reference
    if not has_count_rule(detector, network):
        return (m + r) * math.log2(k) <= math.log2(MAX_OUTCOMES)
    references = math.comb(r + 1 + lossy, r)
    if not network.equal_sensors or names_sensors(attack):
        few = r <= 100  # so that the table of their counts fits
        return few and m * math.log2(k) + math.log2(references) <= math.log2(MAX_OUTCOMES)
    words, deviant = [m / k] * (k - 1), [r / 4] * (1 + lossy) * (r > 0)
    log_every = math.lgamma(m + k) - math.lgamma(m + 1) - math.lgamma(k)
    if scenario.placement == "exact" and attack is not None:
        share = float(attack.fraction)
        for n, axes, most in ((m, words, log_every), (r, deviant, math.log(references))):
            splits = min(len(axes), 2) * math.log(share * n + 2)
            if min(_log_ellipsoid(axes), most) + splits > math.log(MAX_STEPS):
                return False
    vectors = min(_log_ellipsoid(words + deviant), log_every + math.log(references))
    return vectors <= math.log(MAX_EXACT_CELLS / network.n_words)


def _log_ellipsoid(variances: list[float]) -> float:
    radius_squared = 37 + 3 * len(variances)  # outside it a Gaussian has less than 1e-8
    log_volume = sum(math.log(math.pi * radius_squared * (v + 1 / 12)) for v in variances) / 2
    return log_volume - math.lgamma(len(variances) / 2 + 1)
