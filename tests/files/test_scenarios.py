from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdet as jd
from tests.support import ROOT, honest

TEXT = "sparsity = 0.05\n[network]\nthresholds = [1.575]\nn_sensors = 280\nsignal_var = 5\n"
STORED = ROOT / "tests/files/stored"

SHARES = st.floats(0, 1)
SCALES = st.floats(1e-4, 1e4)
ROWS = st.lists(st.floats(1e-9, 1), min_size=3, max_size=3).map(
    lambda row: np.divide(row, sum(row))
)
EDGES = st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=2).map(sorted)


def several(strategy, n):
    return st.lists(strategy, min_size=n, max_size=n)


NETWORKS = st.builds(
    jd.Network,
    EDGES | several(EDGES, 4),
    st.just(4),
    n_reference=st.integers(0, 3),
    noise_var=SCALES | several(SCALES, 4),
    signal_var=SCALES,
    gain=SCALES | several(SCALES, 4),
    folded=st.booleans(),
    reference_offset=SCALES,
)
ATTACKS = st.none() | st.one_of(
    st.builds(kind, SHARES, setting, spare_references=st.booleans())
    for kind, setting in [
        (jd.FlipAttack, SHARES),
        (jd.ChannelAttack, several(ROWS, 3)),
        (jd.InformedAttack, several(ROWS, 2)),
    ]
)
SCENARIOS = st.builds(
    jd.Scenario,
    NETWORKS,
    SHARES,
    ATTACKS,
    prior=SHARES,
    placement=st.sampled_from(["random", "exact"]),
    dimension=st.none() | st.integers(1, 1000),
)


@pytest.mark.parametrize("x64", [False, True])
@given(data=st.data())
def test_a_scenario_survives_save_and_load(tmp_path_factory, x64, data):
    path = tmp_path_factory.getbasetemp() / "property.toml"
    with jax.enable_x64(x64):
        scenario = data.draw(SCENARIOS)
        jd.save_scenario(path, scenario)
        assert jd.load_scenario(path) == scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_ending_is_read(tmp_path, encoding, ending):
    text = f"# Größe\n{TEXT}[attack]\nfraction = 0.3\nflip_prob = 1\n".replace("\n", ending)
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert jd.load_scenario(tmp_path / "s.toml") == replace(honest(1), attack=jd.FlipAttack(0.3, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("n_sensors", "n_sensor"), "did you mean 'n_sensors'"),
        (TEXT.replace("sparsity", "sparcity"), "did you mean 'sparsity'"),
        (TEXT.replace("[network]", "[netwrok]"), "did you mean 'network'"),
        (TEXT + "prior = 0.2", "'prior'; put it at the top"),
        (TEXT + "[attack]\nfraction = 0.1\nchannel = [[0, 1], [1, 0]]", 'kind = "channel"'),
        (TEXT + "[attack]\nfraction = 0.1", r"flip_prob is missing from \[attack\]"),
        (TEXT + "gain = true", "gain is True"),
        (TEXT + "gain = 1,5", r"not TOML.*line 6"),
        ("format_version = 2\n" + TEXT, "upgrade jaxdet"),
        ("sparsity = 0.1\nnetwork = 3", "network is 3; give a table"),
    ],
)
def test_a_fault_is_named_with_its_cure(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=rf"s\.toml: .*{message}"):
        jd.load_scenario(tmp_path / "s.toml")


def test_a_damaged_simulation_is_refused(tmp_path):
    text = (STORED / "simulation_1.json").read_text()
    (tmp_path / "s.json").write_text(text.replace('"prior": 0.5', '"prior": NaN'))
    with pytest.raises(ValueError, match=r"s\.json: prior is nan"):
        jd.load_simulation(tmp_path / "s.json")
