import numpy as np
import pytest
from scipy import integrate, stats

from dsfft.bases.marginals import in_units, marginal
from dsfft.signals.inputs import model_problem

HISTOGRAM = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3.0]), density=True)
CONTINUOUS = {
    "uniform": stats.uniform(-3, 7),
    "normal": stats.norm(1e6, 0.5),
    "beta": stats.beta(2, 5, loc=1),
    "gamma": stats.gamma(3),
    "triangular": stats.triang(0.2, 5, 2),
    "gumbel": stats.gumbel_r(1000, 500),
    "lognormal": stats.lognorm(1.2, scale=40),
    "loguniform": stats.loguniform(1e-3, 10),
    "student": stats.t(3),
    "histogram": HISTOGRAM,
}
DISCRETE = {
    "coin": (stats.bernoulli(0.3), 2),
    "die": (stats.randint(1, 7), 6),
    "levels": (stats.rv_discrete(values=([0.5, 2, 10], [0.2, 0.5, 0.3])), 3),
    "poisson": (stats.poisson(4), None),
}


def of(entry):
    return marginal(model_problem([entry]).inputs[0])


@pytest.mark.parametrize("name", CONTINUOUS)
def test_polynomials_are_orthonormal_under_a_density(name):
    distribution = CONTINUOUS[name]
    edges = distribution.ppf(stats.norm.cdf(np.linspace(-7.9, 7.9, 3001)))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * (1 + nodes)).ravel()
    rows = of(distribution).polynomials(x, 3)
    gram = (rows * distribution.pdf(x) * (half * weights).ravel()) @ rows.T
    assert np.allclose(gram, np.eye(4), atol=1e-3 if name == "histogram" else 1e-5)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_input_has_a_polynomial_for_each_level(name):
    distribution, size = DISCRETE[name]
    basis, x = of(distribution), np.arange(0, 80, 0.5)
    assert basis.discrete
    assert basis.size == size or (size is None and basis.size > 8)
    x = x[distribution.pmf(x) > 0]
    rows = basis.polynomials(x, min(basis.size - 1, 6))
    assert np.allclose((rows * distribution.pmf(x)) @ rows.T, np.eye(len(rows)), atol=1e-9)


def test_a_lognormal_input_is_expanded_in_its_logarithm():
    x = np.array([0.1, 40, 900])
    assert np.allclose(of(CONTINUOUS["lognormal"]).polynomials(x, 1)[1], np.log(x / 40) / 1.2)


def test_quantiles_become_the_inputs_own_units():
    entries = [*CONTINUOUS.values(), *(entry for entry, _ in DISCRETE.values())]
    quantiles = np.random.default_rng(0).random((50, len(entries)))
    points = in_units(model_problem(entries).inputs, quantiles)
    for axis, entry in enumerate(entries):
        assert np.allclose(points[:, axis], entry.ppf(quantiles[:, axis]), rtol=1e-9, atol=1e-3)
    assert np.isfinite(in_units(model_problem(entries).inputs, 0 * quantiles)).all()


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
def test_a_mixture_is_tabulated():
    mixture = stats.Mixture([stats.Normal(mu=-1, sigma=1), stats.Normal(mu=2, sigma=0.5)])
    basis = of(mixture)
    assert not basis.discrete

    def square(x):
        return basis.polynomials(np.array([x]), 2)[2, 0] ** 2 * mixture.pdf(x)

    assert integrate.quad(square, -9, 7)[0] == pytest.approx(1, abs=1e-5)
