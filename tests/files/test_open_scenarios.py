"""Observations, links and attacks with memory in scenario files."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.support import ROOT, scenario

TEXT = "sparsity = 0.05\n[network]\nthresholds = [1.575]\nn_sensors = 280\n"
FLIPS = "fraction = 0.3\nflip_prob = 0.5\n"


def varied(attack=None, **settings):
    return replace(scenario(), network=replace(scenario().network, **settings), attack=attack)


@pytest.mark.parametrize("x64", [False, True])
def test_every_part_survives_save_and_load(tmp_path, x64):
    with jax.enable_x64(x64):
        rows = np.random.default_rng(0).dirichlet(np.ones(4), 4)
        spared = jd.ChannelAttack(0.1, rows, spare_references=True)
        flips = jd.FlipAttack(0.3, 1 / 3)
        cases = [
            varied(observation=jd.MeanShift()),
            varied(observation=jd.GeneralizedGaussian(4 / 3), link=rows),
            *(varied(link=jd.bit_errors(2, rate)) for rate in (0, 1e-9, 0.05, 1 / 3, 1)),
            varied(thresholds=[0, 1], link=np.full((3, 3), 1 / 3)),
            varied(jd.Scheduled(jd.InformedAttack(0.2, rows[:2]), [0.5])),
            varied(jd.Watchful(jd.Scheduled(spared, [0, 0.1, 1]), 3)),
            varied(jd.Scheduled(jd.Scheduled(jd.Watchful(flips), [1, 0]), [0.7])),
            varied(observation=jd.Energy(10, "rayleigh"), loss=1 / 3),
            varied(loss=np.arange(280) / 300, link=np.stack([rows, np.eye(4)] * 140)),
            varied(n_sensors=4, n_reference=0, link=np.stack([jd.bit_errors(2, 0.1)] * 4)),
            varied(jd.Watchful(jd.FlipAttack(np.arange(280) % 3 / 2, 0.5))),
            *(replace(varied(), persistence=chance) for chance in (0, 1 / 3)),
        ]
        for case in cases:
            jd.save_scenario(tmp_path / "s.toml", case)
            assert jd.load_scenario(tmp_path / "s.toml") == case


def test_a_scenario_with_nothing_new_is_written_as_released(tmp_path):
    stored = ROOT / "tests/files/stored/scenario_1.toml"
    jd.save_scenario(tmp_path / "s.toml", jd.load_scenario(stored))
    assert (tmp_path / "s.toml").read_text() == stored.read_text()


def test_a_bit_error_rate_and_a_bare_kind_are_read_and_written(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text(TEXT + 'bit_error_rate = 0.1\nobservation = "mean_shift"')
    loaded = jd.load_scenario(path)
    np.testing.assert_allclose(loaded.network.link, [[0.9, 0.1], [0.1, 0.9]], rtol=1e-6)
    assert loaded.network.observation == jd.MeanShift()
    jd.save_scenario(path, loaded)
    assert "bit_error_rate = 0.1\n" in path.read_text()


def test_each_sensor_may_have_its_own_bit_error_rate(tmp_path):
    (tmp_path / "s.toml").write_text(TEXT.replace("280", "2") + "bit_error_rate = [0, 0.25]")
    link = jd.load_scenario(tmp_path / "s.toml").network.link
    assert link.tolist() == [[[1, 0], [0, 1]], [[0.75, 0.25], [0.25, 0.75]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "bit_error_rate = [0.1, 0.2]", "2 values; give one number, or 280"),
        (TEXT + "persistence = 1", "put it at the top"),
        (TEXT + "loss = true", "loss is True"),
        (TEXT + 'observation = "energy"', "samples is missing"),
        (TEXT + "bit_error_rate = 2", "bit_error_rate is 2; give"),
        (TEXT + "bit_error_rate = true", "bit_error_rate is True"),
        (TEXT + "bit_errors = 0.1", "did you mean 'bit_error_rate'"),
        ("bit_error_rate = 0.1\n" + TEXT, r"put it under \[network\]"),
        (TEXT.replace("1.575", "0, 1") + "bit_error_rate = 0.1", "make 3 words"),
        (TEXT + "bit_error_rate = 0.1\nlink = [[1, 0], [0, 1]]", "keep one"),
        (TEXT + "link = 0.1", "write bit_error_rate"),
        (TEXT + "link = [[1, 1], [0, 1]]", "sum of link"),
        (TEXT + 'observation = "laplace"', "'laplace'; give one of 'gaussian'"),
        (TEXT + "observation = 1", r"starts with \[network.observation\]"),
        (TEXT + 'observation = "generalized_gaussian"', "shape is missing"),
        (TEXT + "shape = 1", r'under \[network.observation\], with kind = "generalized_gaussian"'),
        (TEXT + f"[attack]\n{FLIPS}patience = 3", 'kind = "watchful"'),
        (TEXT + f'[attack]\nkind = "watchful"\n{FLIPS}', r"\[attack.attack\] is missing"),
        (TEXT + f'[attack]\nkind = "scheduled"\n[attack.attack]\n{FLIPS}', "active is missing"),
        (
            TEXT + f'[attack]\nkind = "watchful"\nfraction = 0.1\n[attack.attack]\n{FLIPS}',
            r"'fraction'; put it under \[attack.attack\]",
        ),
    ],
)
def test_a_fault_is_named_with_its_cure(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=rf"s\.toml: .*{message}"):
        jd.load_scenario(tmp_path / "s.toml")


class OwnLaw:
    def tail(self, z, sparsity, snr):
        return jax.nn.sigmoid(sparsity * snr - z)


class OwnShift(jd.MeanShift): ...


class OwnFlips(jd.FlipAttack): ...


class OwnWatch(jd.Watchful): ...


@dataclass(frozen=True, eq=False)
class OwnNetwork(jd.Network):
    height: float = 1.0


def test_a_users_own_part_is_refused_by_name_and_nothing_is_lost(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text("kept")
    for name, case in {
        "OwnLaw": varied(observation=OwnLaw()),
        "OwnShift": varied(observation=OwnShift()),
        "OwnFlips": varied(jd.Scheduled(jd.Watchful(OwnFlips(0.3, 0.5)), [1])),
        "OwnWatch": varied(OwnWatch(jd.FlipAttack(0.3, 0.5))),
        "OwnNetwork": jd.Scenario(OwnNetwork([0.0], 9), 0.1),
    }.items():
        with pytest.raises(ValueError, match=f"is a {name}, .*cannot hold"):
            jd.save_scenario(path, case)
    assert path.read_text() == "kept"
