"""A lasting event silences the detectors that discount liars, and must not do so unremarked."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdet as jd
from jaxdet.recordings.doubts import Plausibility
from tests.support import THRESHOLDS

NETWORK = jd.Network(THRESHOLDS[2], 100, n_reference=20, signal_var=5.0)
TRUTH = jd.Scenario(NETWORK, 0.05, jd.FlipAttack(0.3, 0.5))
DETECTORS = {"ELMPTRS": jd.ELMPTRS(0.01, fraction=0.3), "Reputation": jd.Reputation(0.01)}
FIFTH = np.arange(100) % 5 == 0


def run(name, reports, truth=TRUTH):
    decision, watch = jd.detect(DETECTORS[name], NETWORK, reports), Plausibility(truth)
    for rounds in np.split(np.arange(600), [1, 35]):
        watch.add(
            np.asarray(reports)[rounds],
            jax.tree.map(lambda x, t=rounds: np.asarray(x)[t], decision),
        )
    return np.asarray(decision.detected), watch.doubts()


@pytest.mark.parametrize(
    ("name", "event", "doubt"),
    [
        ("ELMPTRS", lambda y: 3 * y, "80 of 80 sensors were suspects"),
        ("Reputation", lambda y: y - 10 * FIFTH, "not spread as the attack would"),
        ("ELMPTRS", lambda y: y - 10 * (FIFTH & (np.arange(100) >= 20)), "no reference saw a flip"),
        ("Reputation", lambda y: y - 20, "flip rate reached"),
    ],
)
def test_an_event_that_passes_for_lying_is_doubted(name, event, doubt):
    readings = np.random.default_rng(0).normal(size=(600, 100))
    readings[100:] = event(readings[100:])
    detected, doubts = run(name, jd.quantize(NETWORK, readings))
    assert detected[-100:].mean() < 0.2
    assert doubt in " ".join(doubts)


@pytest.mark.parametrize("name", DETECTORS)
def test_quiet_data_and_the_attack_itself_raise_no_doubt(name):
    for seed, flip_prob in enumerate([0.0, 0.1, 0.5, 1.0] * 3):
        truth = replace(TRUTH, attack=jd.FlipAttack(0.3, flip_prob))
        assert (
            run(name, jd.sample_reports(jax.random.key(seed), truth, np.arange(600) % 2))[1] == []
        )


def test_named_liars_explain_flips_only_among_their_own_kind():
    references = np.arange(100) < 20
    on_references, on_others = (
        replace(TRUTH, attack=jd.FlipAttack(liars, 0.5)) for liars in (references, ~references)
    )
    reports = jd.sample_reports(jax.random.key(0), on_references, np.arange(600) % 2)
    assert "flip rate reached" not in " ".join(run("Reputation", reports, on_references)[1])
    assert "flip rate reached" in " ".join(run("Reputation", reports, on_others)[1])
