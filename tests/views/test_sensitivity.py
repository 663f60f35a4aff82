import itertools

import numpy as np
import pytest
from scipy import stats

import dsfft
from tests.support.spectra import spectrum_of, spectrum_of_array


def test_a_product_against_its_closed_form():
    # Π (1 + a·cos 2πt): a set of axes holds the product of their variances a²/2.
    a = np.array([1.0, 0.6, 0.3, 0.0])
    signal = dsfft.Function(lambda t: np.prod(1 + a * np.cos(2 * np.pi * t), axis=1), 4, 5)
    indices = dsfft.transform(signal).sensitivity()
    v = a**2 / 2
    variance = np.prod(1 + v) - 1
    assert indices.variance == pytest.approx(variance)
    np.testing.assert_allclose(indices.first_order, v / variance, atol=1e-12)
    np.testing.assert_allclose(indices.total, v / (1 + v) * np.prod(1 + v) / variance, atol=1e-12)
    pairwise = (np.outer(v, v) - np.diag(v**2)) / variance
    np.testing.assert_allclose(indices.pairwise.toarray(), pairwise, atol=1e-12)
    assert "x0, x1" in repr(indices)


def test_an_array_against_its_conditional_means():
    x = np.random.default_rng(0).normal(size=(4, 3, 2)) + 5
    indices = spectrum_of_array(x).sensitivity()

    def explained(*axes):
        return x.mean(axis=tuple({0, 1, 2} - set(axes))).var() / x.var()

    for i, j, k in itertools.permutations(range(3)):
        assert indices.first_order[i] == pytest.approx(explained(i))
        assert indices.total[i] == pytest.approx(1 - explained(j, k))
        pair = explained(i, j) - explained(i) - explained(j)
        assert indices.pairwise[i, j] == pytest.approx(pair)


@pytest.mark.parametrize("scale", [1, 1e-200])
def test_the_most_axes_and_any_scale(scale):
    dim = 100_000
    frequencies = np.zeros((100, dim), dtype=int)
    frequencies[:, 7] = np.arange(1, 101)
    frequencies[75:, -1] = 1
    indices = spectrum_of(frequencies, [scale] * 100, (256,) * dim, "function").sensitivity()
    assert indices.pairwise.nnz == 2
    assert indices.pairwise[dim - 1, 7] == pytest.approx(0.25)
    assert indices.first_order[7] == pytest.approx(0.75)
    assert indices.total.sum() == pytest.approx(1.25)


@pytest.mark.parametrize(("frequencies", "coefficients"), [([], []), ([0, 0], [3])])
def test_no_variance(frequencies, coefficients):
    indices = spectrum_of(frequencies, coefficients, (4, 4)).sensitivity()
    assert indices.variance == indices.total.sum() == indices.pairwise.sum() == 0
    assert "x1" in repr(indices)


def test_a_fractional_frequency_near_zero_is_no_dependence():
    indices = spectrum_of([[3.3, 1e-4]], [1], (64, 64)).sensitivity()
    assert indices.first_order.tolist() == [1, 0]


def product_model():
    """x0 + x1·x2·x3 + 2·x0·x1 of standard normal inputs has parts 1, 1 and 4."""

    def f(x):
        return x[:, 0] + x[:, 1:].prod(axis=1) + 2 * x[:, 0] * x[:, 1]

    return dsfft.transform(dsfft.Model(f, dict.fromkeys("abcd", stats.norm())))


def test_shapley_effects_share_each_part_equally():
    assert product_model().sensitivity().shapley * 6 == pytest.approx([3, 7 / 3, 1 / 3, 1 / 3])


@pytest.mark.parametrize(
    "groups", [{"u": ["a", "b"], "v": [2, -1]}, [[0, 1], ("c", "d")], ["u", "u", "v", "v"]]
)
def test_groups_take_the_place_of_axes(groups):
    found = product_model().sensitivity(groups)
    assert np.allclose(6 * np.array([found.first_order, found.total]), [[5, 0], [6, 1]])
    assert np.allclose(6 * found.shapley, [5.5, 0.5])
    assert found.pairwise[0, 1] == pytest.approx(1 / 6)


def test_an_axis_in_no_group_is_still_a_player():
    assert 6 * product_model().sensitivity({"u": "b"}).shapley == pytest.approx([7 / 3])


@pytest.mark.parametrize(
    ("groups", "words"), [([["a"], ["a", "b"]], "two groups"), ([["e"]], "'e'"), ("ab", "a dict")]
)
def test_bad_groups(groups, words):
    with pytest.raises(dsfft.DsfftError, match=words):
        product_model().sensitivity(groups)
