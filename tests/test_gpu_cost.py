"""The counting behind `make gpu-cost`, which needs no CUDA."""

import jax
import jax.numpy as jnp
import pytest

from experiments.benchmarks.gpu_cost import Work, cases, count_work, judge

CALLEES = """HloModule example, is_scheduled=true

%fused (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %y = f32[8]{0} negate(%x)
  ROOT %z = f32[8]{0} sine(%y)
}

%test (x: f32[8]) -> pred[] {
  ROOT %go = pred[] fusion(%x), kind=kLoop, calls=%fused
}

%one (x: f32[8]) -> f32[8] {
  ROOT %y = f32[8]{0} copy(%x)
}

%two.1 (x: f32[8]) -> f32[8] {
  %y = f32[8]{0} fusion(%x), kind=kLoop, calls=%fused
  ROOT %z = f32[8]{0} while(%y), condition=%test, body=%one
}
"""
FIVE_PASSES = 'backend_config={"known_trip_count":{"n":"5"}}'


@pytest.mark.parametrize(
    ("instruction", "launches", "open_loops"),
    [
        ("f32[] constant(0)", 0, 0),
        ("(f32[8]{0}, /*index=1*/f32[8]{0}) tuple(%x, %x)", 0, 0),
        ("f32[8]{0} get-tuple-element(%x), index=0", 0, 0),
        ("(f32[8]{0}, u32[]) copy-start(%x)", 1, 0),
        ("f32[8]{0} copy-done(%x)", 0, 0),
        ('f32[8]{0} fusion(%x), calls=%fused, metadata={op_name="jit(f) while(g)"}', 1, 0),
        ("f32[8]{0} sort(%x), dimensions={0}, to_apply=%fused", 1, 0),
        ("f32[8]{0} call(%x), to_apply=%two.1", 2, 1),
        ("f32[8]{0} while(%x), condition=%test, body=%two.1", 2, 2),
        (f"f32[8]{{0}} while(%x), condition=%test, body=%two.1, {FIVE_PASSES}", 10, 5),
        ("f32[8]{0} conditional(%i, %x, %x), branch_computations={%one, %two.1}", 2, 1),
        (
            "f32[8]{0} conditional(%i, %x, %x), true_computation=%one, false_computation=%two.1",
            2,
            1,
        ),
    ],
)
def test_each_kind_of_instruction_is_counted(instruction, launches, open_loops):
    entry = f"""
ENTRY %main (x: f32[8]) -> f32[8] {{
  %x = f32[8]{{0}} parameter(0)
  %y = {instruction}
  ROOT %z = f32[8]{{0}} copy(%y)
}}
"""
    assert count_work(CALLEES + entry) == (launches + 1, open_loops)


def test_the_text_of_this_xla_is_understood():
    def program(x):
        def search(_, x):
            return jax.lax.while_loop(lambda x: x.sum() < 9, jnp.exp, jnp.sort(x))

        return jax.lax.fori_loop(0, 7, search, x)

    work = count_work(jax.jit(program).lower(jnp.ones(10**4)).compile().as_text())
    assert work.open_loops == 7
    assert work.launches >= 14


def test_a_count_over_any_limit_is_marked():
    known = cases()
    case = known["LMPTRS"]
    row = [case.label, "300", "300", "0", "0", "2,048", "2,048"]
    assert judge(case, Work(300, 0), 2048) == (row, True)
    for work, megabytes in ((Work(301, 0), 0), (Work(1, 1), 0), (Work(1, 0), 2049)):
        cells, kept = judge(case, work, megabytes)
        assert not kept
        assert sum(cell.startswith("**") for cell in cells) == 1
    assert judge(known["counts"], Work(10**6, 9), 100)[1]
