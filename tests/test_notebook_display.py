"""How results show themselves, and the progress bar."""

import pickle
import re
import subprocess
import sys
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.montecarlo.display import Columns, brief
from jaxdet.montecarlo.progress import progress_bar

KEY = jax.random.key(0)
NETWORK = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
ATTACK = jd.FlipAttack(0.3, 0.5)
EXPERIMENT = jd.LMPT(0.05), jd.Scenario(NETWORK, 0.2, ATTACK)


def simulated(**more):
    return jd.simulate(KEY, *EXPERIMENT, **{"trials": 10_000} | more)


def swept(**more):
    return jd.sweep(KEY, *EXPERIMENT, over={"pfa": [0.05, 0.1]}, trials=10_000, **more)


def cells(result):
    """The notebook's table by row, once the prompt's is seen to say the same."""
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    assert " ".join(page.itertext()).split() == repr(result).split()
    return rows


def numbers(cell):
    return [float(text) for text in re.split(r"[ (),]+", cell.rstrip(")"))]


def last_bar(capsys):
    out, err = capsys.readouterr()
    assert out == ""
    return err.split("\r")[-1]


def test_a_simulation_shows_its_rates_and_intervals():
    result = simulated()
    rows = dict(cells(result))
    assert list(rows) == ["", "pf", "pd", "pe"]
    assert "10,000 trials" in repr(result)
    for name, count in (("pf", result.false_alarms), ("pd", result.detections)):
        low, high = stats.binomtest(int(count), 10_000).proportion_ci()
        assert numbers(rows[name]) == pytest.approx([count / 1e4, low, high], abs=(high - low) / 20)


def test_many_rounds_are_abridged_and_keep_their_numbers():
    counts = np.arange(1, 1001) * 10
    rows = cells(replace(simulated(), false_alarms=counts // 10, detections=counts))
    labels = ["round", "1", "2", "3", "4", "5", "...", "996", "997", "998", "999", "1000"]
    assert [row[0] for row in rows] == labels
    assert [numbers(cell)[0] for cell in rows[-1][1:]] == [0.1, 1.0, 0.05]


def test_rare_errors_keep_their_digits():
    network = replace(NETWORK, n_sensors=1200)
    experiment = jd.LMPT(1e-9), jd.Scenario(network, 0.2)
    result = jd.simulate(KEY, *experiment, trials=10_000, method="importance")
    rows = dict(cells(result))
    for name in ("pf", "miss"):
        expected = [getattr(result, name).item(), *getattr(result, f"{name}_interval").tolist()]
        assert 0 < expected[0] < 1e-6
        assert numbers(rows[name]) == pytest.approx(expected, rel=0.005, abs=0)


def test_a_sweep_shows_a_table_and_is_still_a_dict():
    table = swept()
    heading, *rows = cells(table)
    assert heading == ["detector", "pfa", "pf (95%)", "pd (95%)", "pe (95%)", "trials"]
    assert [row[:2] for row in rows] == [["LMPT", "0.05"], ["LMPT", "0.1"]]
    expected = [table[name][1] for name in ("pd", "pd_low", "pd_high")]
    assert numbers(rows[1][3]) == pytest.approx(expected, abs=5e-4)
    assert pd.DataFrame(pickle.loads(pickle.dumps(table))).equals(pd.DataFrame(dict(table)))
    del table["pd_low"]
    assert {"pd", "pd_high"} <= set(cells(table)[0])
    table["note"] = "mine"
    assert (repr(table), table._repr_html_()) == (repr(dict(table)), None)


def test_long_columns_are_abridged_and_labels_are_escaped():
    rows = cells(Columns.of([{"detector": "<a & b>", "attack": ATTACK}] * 500))
    assert len(rows) == 12
    assert rows[-1] == ["<a & b>", "FlipAttack(fraction=0.3, flip_prob=0.5)"]


def by_hand(rate, interval, attack):
    both = {"pf": rate, "pd": rate, "pf_interval": interval, "pd_interval": interval}
    return (
        jd.Audit(**both, pf_attack=attack, pd_attack=attack, trials=100),
        jd.Optimum(NETWORK, attack, rate, True, rate, "converged", interval=interval),
    )


def test_audits_and_optima_show_their_rates_and_attacks():
    attack = jd.Scheduled(ATTACK, np.arange(1000) >= 500)
    shown = "Scheduled(attack=FlipAttack(fraction=0.3, flip_prob=0.5), active=[0, 0, ..., 1, 1])"
    audit, optimum = by_hand(0.25, np.array([0.2, 0.31]), attack)
    assert cells(audit)[2] == ["lowest pd", "0.25 (0.20, 0.31)", shown]
    assert "lower bound" in repr(audit)
    expected = {"value (95%)": "0.25 (0.20, 0.31)", "thresholds": "[-1, 0, 1]", "attack": shown}
    assert dict(cells(optimum)) == expected


def test_a_matrix_hides_what_is_nearly_0_and_a_row_of_small_numbers_is_kept():
    assert brief(np.array([[1e-13, 1.0], [1e-13, 2e-13]])) == "[[0, 1], [1e-13, 2e-13]]"


def test_tracers_and_batches_are_shown_too():
    def show(rate, interval, attack):
        return [str(cells(result)) for result in by_hand(rate, interval, attack)]

    one = 0.25, np.array([0.2, 0.3]), ATTACK
    for text in show(*jax.tree.map(lambda leaf: np.stack([leaf] * 100), one)):
        assert "[0.25, 0.25, ..., 0.25, 0.25]" in text
        assert "fraction=[0.3, 0.3, ..., 0.3, 0.3]" in text
    texts = []
    jax.eval_shape(lambda *traced: texts.extend(show(*traced)), *one)
    assert ["fraction=traced" in text for text in texts] == [True, True]


def test_a_bar_counts_trials_from_where_a_run_is_resumed(capsys):
    first, plain = simulated(trials=4000, progress=False), simulated()
    assert capsys.readouterr() == ("", "")
    assert repr(simulated(resume=first, progress=True)) == repr(plain)
    assert re.match(r"simulate: 100%.* 10\.0k/10\.0k", last_bar(capsys))


def test_a_bar_counts_a_sweeps_rows(capsys):
    assert pd.DataFrame(swept(progress=True)).equals(pd.DataFrame(swept()))
    assert re.match(r"sweep: 100%.* 2/2", last_bar(capsys))


def test_a_bar_counts_an_audits_attacks_and_a_second_audit_compiles_nothing(capsys, caplog):
    def run(progress):
        return jd.audit(KEY, *EXPERIMENT, fraction=0.3, tactics=[], steps=2, progress=progress)

    plain = run(False)
    with jax.log_compiles():
        shown = run(True)
    assert "Compiling" not in caplog.text
    assert re.match(r"audit: 100%.* (\d+)/\1 ", last_bar(capsys))
    np.testing.assert_equal(jax.device_get(vars(shown)), jax.device_get(vars(plain)))


@dataclass(frozen=True)
class Bowl:
    """An objective that is quick to compile."""

    def __call__(self, network, attack):
        return attack.transition(4, False)[0, 0] - ((network.thresholds - 0.5) ** 2).sum()


def test_a_bar_changes_no_bit_of_a_search_and_a_second_one_compiles_nothing(capsys, caplog):
    def run(**more):
        return jd.optimize_thresholds(KEY, NETWORK, ATTACK, objective=Bowl(), **more)

    plain = run()
    for first, rtol in ((True, 1e-4), (False, 1e-3)):
        caplog.clear()
        with jax.log_compiles():
            shown = run(progress=True, rtol=rtol)
        assert ("Compiling" in caplog.text) == first
        assert re.match(r"optimize_thresholds: 100%.* 600/600", last_bar(capsys))
        assert shown.network == plain.network
        np.testing.assert_array_equal(shown.trace, plain.trace)


def test_the_game_counts_its_own_steps_and_then_the_fresh_attacks(capsys):
    jd.optimize_minimax(KEY, NETWORK, 0.3, objective=Bowl(), starts=2, steps=3, progress=True)
    game, attack = (line.split("\r")[-1] for line in capsys.readouterr().err.rstrip().split("\n"))
    assert re.match(r"optimize_minimax: 100%.* 3/3", game)
    assert re.match(r"optimize_attack: 100%.* 600/600", attack)


def test_a_long_loop_is_counted_to_its_last_step(capsys):
    with progress_bar(True, "loop", 1003, "step") as bar:
        jax.lax.fori_loop(0, 1003, lambda index, _: bar.after_step(index, 1003), None)
    assert " 1003/1003" in last_bar(capsys)


@pytest.mark.parametrize(
    "call",
    [
        simulated,
        swept,
        lambda **more: jd.audit(KEY, *EXPERIMENT, fraction=0.3, **more),
        lambda **more: jd.optimize_thresholds(KEY, NETWORK, **more),
        lambda **more: jd.optimize_attack(KEY, NETWORK, 0.3, **more),
        lambda **more: jd.optimize_minimax(KEY, NETWORK, 0.3, **more),
    ],
)
def test_a_bad_progress_is_refused(call):
    with pytest.raises(ValueError, match="progress is 'yes'; give True"):
        call(progress="yes")


def test_the_bars_library_is_loaded_only_for_a_bar():
    code = "import sys, jaxdet as jd; jd.sweep, jd.audit; assert 'tqdm' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
