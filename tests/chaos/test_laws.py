"""A law means what its own samples mean, or is refused."""

import chaospy
import numpy as np
import pytest
import scipy.stats
import sympy

import pcrobust as pr

from support import scalar

NORMAL = scipy.stats.Normal(mu=0.5, sigma=0.05)


def cost(law):
    return pr.expected_cost(scalar("-1 - k", 1, dt=0, k=law), 0, 1, 1)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (chaospy.Triangle(1, 2, 2), scipy.stats.triang(1, 1, 1)),
        (chaospy.Triangle(1, 1, 2), scipy.stats.triang(0, 1, 1)),
        (chaospy.Trunc(chaospy.Triangle(1, 2, 2), 0, 3), scipy.stats.triang(1, 1, 1)),
        (chaospy.Uniform(0, 1) ** 2, scipy.stats.beta(0.5, 1)),
        (scipy.stats.Uniform(a=1, b=2), scipy.stats.uniform(1, 1)),
        (3 - 2 * scipy.stats.Uniform(a=0, b=1), scipy.stats.uniform(1, 2)),
        (scipy.stats.truncate(NORMAL, 0.4, 0.55), scipy.stats.truncnorm(-2, 1, 0.5, 0.05)),
    ],
)
def test_a_law_gives_the_mean_of_its_twin(law, twin):
    assert cost(law) == pytest.approx(twin.expect(lambda k: 1 / (2 + 2 * k)), rel=1e-7)


def test_a_normal_random_variable_is_classical():
    basis = pr.Basis({"k": 2 * NORMAL - 1}, 2, normalization="classical")
    np.testing.assert_allclose(basis(k=0.3).ravel(), [1, 3, 8])


@pytest.mark.parametrize("bounds", [(0.1, 1.1), (0.55, 1.1)])
def test_a_distant_truncation_is_kept(bounds):
    plant = scalar("k", k=chaospy.Trunc(chaospy.Normal(0.6, 0.05), *bounds))
    assert (plant.box["k"], plant.coverage) == (bounds, 1)
    assert pr.certify(plant).verdict == "unstable"


def test_a_side_left_open_stays_unbounded():
    assert scalar("k", k=chaospy.Trunc(chaospy.Normal(0.6, 0.05), 0.1)).coverage < 1


class WrongQuantiles(scipy.stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return q**2


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (chaospy.Burr(3, 4, scale=0.5), "density disagrees"),
        (2 * chaospy.Burr(3, 4) + 1, "density disagrees"),
        (WrongQuantiles(a=0, b=1), "quantiles disagree"),
        (scipy.stats.Normal(mu=[0, 1], sigma=1), "independent"),
        (scipy.stats.Normal, "expected a chaospy distribution"),
    ],
)
def test_a_law_without_one_meaning_is_refused(law, message):
    with pytest.raises(pr.InputError, match=f"parameter 'k': .*{message}"):
        scalar("k", k=law)


@pytest.mark.parametrize(
    "law",
    [
        chaospy.Triangle(1, 2, 2),
        chaospy.Trunc(chaospy.Normal(0.6, 0.05), 0.1, 1.1),
        NORMAL,
        scipy.stats.exp(NORMAL),
        scipy.stats.Mixture([NORMAL, NORMAL + 0.4]),
    ],
)
def test_laws_survive_a_file(law, tmp_path):
    design = pr.lqr(scalar("k", 1, dt=0, k=law), 1, 1)
    design.save(tmp_path / "design.json")
    loaded = pr.Design.load(tmp_path / "design.json")
    assert loaded.plant.box == design.plant.box
    assert pr.expected_cost(loaded.plant, design.K, 1, 1) == pytest.approx(design.cost, rel=1e-5)


def test_symbols_name_parameters():
    k = sympy.Symbol("k", positive=True)
    plants = [
        pr.Plant.from_sympy([[k]], [1], {k: (1, 2)}, dt=0),
        pr.Plant.from_function(lambda k: ([[k]], [1]), {k: (1, 2)}, dt=0),
        pr.Plant.from_samples({k: [1, 2]}, [[[1]], [[2]]], [[[1]], [[1]]], {k: (1, 2)}, dt=0),
    ]
    assert [plant.at(k=1.5)[0].item() for plant in plants] == pytest.approx([1.5] * 3)
    assert pr.lmi.Model({k: (1, 2)}).parameter(k).at(k=1.5) == pytest.approx(1.5)
    with pytest.raises(pr.InputError, match="given once"):
        pr.Basis({k: (1, 2), "k": (1, 2)}, 1)
