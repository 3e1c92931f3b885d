import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdet.model import draws
from tests.support import assert_rate

KEY = jax.random.key(0)


@pytest.fixture(params=["cpu", "default"])
def place(request, monkeypatch):
    """`place_byzantines` for many keys, on a CPU's path or an accelerator's."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, **paths: paths[request.param](*args)
    )

    def place(trials, n, fractions):
        def one(key, fraction):
            return draws.place_byzantines(key, n, fraction, "exact")

        many = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))
        return np.asarray(many(jax.random.split(KEY, trials), jnp.array(fractions)))

    return place


def test_exact_placement_is_uniform_over_the_subsets(place):
    trials, n = 40_000, 5
    sizes = np.array([*map(sum, itertools.product((0, 1), repeat=n))])
    for count, liars in enumerate(place(trials, n, np.arange(n + 1) / n)):
        assert (liars.sum(1) == count).all()
        seen = np.bincount(liars @ 2 ** np.arange(n), minlength=2**n)
        assert_rate(seen[sizes == count], trials, 1 / math.comb(n, count))


@pytest.mark.parametrize("n", [0, 1, 200])
def test_exact_placement_keeps_its_count_when_every_draw_ties(place, n, monkeypatch):
    monkeypatch.setattr(jax.random, "bits", lambda _, shape, dtype: jnp.zeros(shape, dtype))
    monkeypatch.setattr(jax.random, "uniform", lambda _, shape: jnp.zeros(shape))
    fractions = np.array([0, 0.3, 1])
    assert (place(2, n, fractions).sum(2) == np.round(fractions * n)[:, None]).all()


@pytest.mark.parametrize(("platform", "loops"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_only_a_cpu_visits_the_sensors_in_turn(platform, loops):
    key = jax.random.key(0, impl="philox4x32")  # Threefry may be a loop itself
    traced = jax.jit(lambda key: draws.place_byzantines(key, 200, 0.3, "exact")).trace(key)
    assert ("stablehlo.while" in traced.lower(lowering_platforms=(platform,)).as_text()) == loops
