import json
from pathlib import Path

import pytest

import jaxdet as jd


def test_attack_and_design_save_answers_that_the_commands_read(command, refusal):
    result = command("attack --bits 1 --json --detector lmptrs --trials 20000")
    document = json.loads(result.out)
    assert (result.code, document["converged"], document["seed"]) == (0, True, 0)
    assert document == json.loads(Path("results/attack.json").read_text())
    unharmed, flips, worst = document["results"]
    assert unharmed["value"] > flips["value"] > worst["value"]
    assert unharmed["pd_low"] > flips["pd_high"]
    answer = jd.load_scenario("results/attack.toml")
    assert float(jd.fisher_information(answer.network, answer.attack)) == pytest.approx(
        worst["value"]
    )

    result = command("design --scenario results/attack.toml --detector lmptrs --trials 20000")
    before, after = json.loads(Path("results/design.json").read_text())["results"]
    assert (result.code, "thresholds: [" in result.out) == (0, True)
    assert after["value"] > before["value"] == worst["value"]
    assert jd.load_scenario("results/design.toml").attack == answer.attack
    assert all(Path(f"results/{name}.png").stat().st_size for name in ("attack", "design"))
    assert "is an input" in refusal("design --scenario results/design.toml")

    result = command(
        "compare --scenario results/design.toml --detector lmptrs --rounds 1 --json --fraction 0.25"
    )
    document = json.loads(result.out)
    assert [row["flip_prob"] for row in document["results"]] == [None]
    assert document["scenario"]["attack"]["fraction"] == 0.25


def test_a_run_that_does_not_converge_says_so_and_exits_1(command):
    result = command("attack --bits 1 --steps 1 --detector lmptrs --trials 100")
    assert (result.code, "not converged" in result.err) == (1, True)


def test_design_keeps_a_delivered_pf_by_monte_carlo(command):
    line = "design --bits 1 --detector lmptrs --method monte_carlo --max-pf 0.05 --tune pfa"
    document = json.loads(command(f"{line} --steps 40 --trials 20000 --json").out)
    before, after = document["results"]
    assert document["tuned"]["pfa"] < 0.05
    assert after["pf_low"] < 0.05 < before["pf_low"]


def test_the_method_that_a_refusal_names_works(command, refusal):
    line = "attack --objective pf --detector reputation --bits 1 --sensors 40 --references 10"
    assert "--method monte_carlo" in refusal(line)
    result = command(f"{line} --method monte_carlo --steps 20 --step-trials 128 --rounds 2 --json")
    unharmed, _, worst = json.loads(result.out)["results"]
    assert worst["pf_low"] > unharmed["pf_high"]


def test_minimax_reaches_the_known_value(command):
    document = json.loads(command("design --minimax --json").out)
    efficiencies = [row["value"] / 2500 for row in document["results"]]
    assert efficiencies == pytest.approx([0.06481, 0.07904], rel=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("attack --kind loud", "kind is 'loud'; give"),
        ("attack --objective best", "objective is 'best'; give"),
        ("attack --stealth -1", "stealth is -1.0; give"),
        ("design --objective pd --detector reputation", "give --objective fisher"),
        ("attack --method exact", "method is 'exact'; give"),
        ("design --objective fisher --max-pf 0.05", "give --objective pd"),
        ("design --minimax --tune pfa", "--minimax takes no"),
        ("design --scenario none.toml", "none.toml: No such file"),
    ],
)
def test_bad_input_is_one_line(refusal, line, message):
    assert message in refusal(line)
