import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxdet.montecarlo.multinomial import alias_table, build_multinomial
from tests.support import SIGMAS


def decoded(table):
    """How many of the 2^32 random words give each column."""
    columns = table.shape[1]
    kept, alias = np.divmod(table.astype(np.int64), columns)
    weights = kept.copy()
    np.add.at(weights, (np.arange(len(table))[:, None], alias), 2**32 // columns - kept)
    return weights


CUTS = st.one_of(st.integers(0, 2**32), st.integers(0, 8).map(lambda k: k * 2**29))


@given(st.lists(st.lists(CUTS, min_size=7, max_size=7).map(sorted), min_size=1, max_size=5))
def test_alias_tables_hold_their_weights_exactly(cuts):
    weights = np.diff(np.array(cuts, np.int64), prepend=0, append=2**32)
    np.testing.assert_array_equal(decoded(alias_table(weights)), weights)


@pytest.mark.parametrize("q", [0.0, 1e-7, 0.07, 0.5, 1.0])
def test_every_row_is_the_binomial(q):
    (digit,) = build_multinomial([q, 1 - q], 300, (0, 300)).digits
    table, offsets = digit.entries.reshape(-1, digit.columns)[:301], digit.offsets[:301]
    counts = offsets[:, None] + np.arange(table.shape[1])
    expected = stats.binom.pmf(counts, np.arange(301)[:, None], q)
    np.testing.assert_allclose(decoded(table) / 2**32, expected, atol=2**-31, rtol=0)


@pytest.mark.parametrize(("n", "words"), [(200, 4), (10**6, 4), (300, 256)])
def test_counts_have_the_multinomial_mean_and_variance(n, words):
    pmf, trials = np.arange(1, words + 1) / (words * (words + 1) / 2), 20_000
    draw = jax.jit(lambda tables: tables.draw(jax.random.key(0), jnp.full(trials, n)))
    counts = np.int64(draw(build_multinomial(pmf, n, (n, n))))
    assert (counts.sum(0) == n).all()
    mean, variance, kurtosis = stats.binom.stats(n, pmf, moments="mvk")
    assert (abs(counts.mean(1) - mean) < SIGMAS * np.sqrt(variance / trials)).all()
    assert (abs(counts.var(1) / variance - 1) < SIGMAS * np.sqrt((2 + kurtosis) / trials)).all()
