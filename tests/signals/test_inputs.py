import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dsfft.bases.marginals import in_units
from dsfft.core.errors import DsfftError
from dsfft.signals.inputs import model_problem
from dsfft.signals.inputs_file import read_inputs
from dsfft.signals.model import Model

TOML = """\
length = [1, 2.5]
load = { distribution = "norm", loc = 3, scale = 0.5 }
[bolts]
values = [2, 4, 8]
probabilities = [0.25, 0.25, 0.5]
"""
SALIB = "length 1 2.5\nload 3 0.5 NA norm\n"


def medians(inputs):
    problem = model_problem(inputs)
    values = in_units(problem.inputs, np.full((1, problem.dim), 0.5))[0]
    return dict(zip(problem.names, values.tolist(), strict=True))


def test_f_gets_points_in_the_inputs_units():
    model = Model(lambda x: x[:, 0] + x[:, 1], {"a": (10, 20), "b": stats.randint(1, 4)})
    assert model.sample(np.array([[0.25, 0.9]])).tolist() == [15.5]
    assert model.problem.names == ("a", "b")


def test_a_distribution_has_one_text_however_it_is_called():
    entries = [(1.0, 3.0), stats.uniform(1.0, 2.0), stats.uniform(scale=2.0, loc=1.0)]
    assert len(set(model_problem(entries).inputs)) == 1


def test_a_salib_problem_has_salibs_meanings():
    problem = {
        "num_vars": 6,
        "names": list("abcdef"),
        "bounds": [[0, 4], [1, 100], [1, 3, 0.5], [5, 2], [2, 0.3], [0, 2, 1, 9]],
        "dists": ["unif", "logunif", "triang", "norm", "lognorm", "truncnorm"],
    }
    assert list(medians(problem).values()) == pytest.approx([2, 10, 2, 5, np.exp(2), 1])


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ((2, 1), "Swap its ends"),
        ((1, 1), "constant"),
        ((0, np.inf), "finite"),
        ([1, 2, 3], "rv_discrete"),
        (stats.norm, "Freeze it"),
        (stats.beta, r"stats.beta\(a, b\)"),
        (stats.norm(0, -1), "scale above zero"),
        (stats.norm([0, 1]), "single"),
        (stats.multivariate_normal([0, 0]), "frozen scipy.stats"),
        ("normal", "frozen scipy.stats"),
    ],
)
def test_a_bad_input_is_named(entry, words):
    with pytest.raises(DsfftError, match=f"Input 'bad' .*{words}"):
        Model(np.sum, {"good": (0, 1), "bad": entry})


@pytest.mark.parametrize(
    "text",
    [
        SALIB,
        "sep=;\nlength;1;2.5\nload;3;0.5;g;norm\n",
        "\ufeff# inputs\r\nlength,1,2.5\r\n\r\nload,3,0.5,g,norm\r\n",
        'Beam\nname;low;high;group;dist\n"length";1;2,5;;\nload;3;0,5;g;Norm\n;;;;\n',
        "length\t1   2.5\nload \t 3 0.5 NA norm",
    ],
)
def test_a_parameter_file_as_people_save_it(tmp_path, text):
    (tmp_path / "inputs.txt").write_bytes(text.encode())
    assert medians(read_inputs(tmp_path / "inputs.txt")) == {"length": 1.75, "load": 3.0}


def test_toml(tmp_path):
    (tmp_path / "inputs").write_text(TOML)
    assert medians(read_inputs(tmp_path / "inputs")) == {"length": 1.75, "load": 3.0, "bolts": 4.0}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('a = { distribution = "normal" }', "'a' has the unknown distribution .*'norm'"),
        ('a = { distribution = "norm", mean = 1 }', "loc, scale"),
        ("a = { values = [1, 2], probabilities = [0.5, 0.1] }", "sum to 1"),
        ("a = [1, 2", "not valid TOML"),
        ("a 0 1\nb 0\n", "line 2"),
        ("a x 1\nb 0 1\n", "line 1"),
        ("a;0;1,000\n", "decimal mark"),
        ("a 0 1 g cauchy\n", "'a' has the distribution 'cauchy'"),
        ('"a\nb" 0 1\n', "unclosed quote"),
        ("a 0 1\na 0 2\n", "twice"),
        ("", "no inputs"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, text, words):
    (tmp_path / "inputs").write_text(text)
    with pytest.raises(DsfftError, match=words):
        model_problem(read_inputs(tmp_path / "inputs"))


@given(
    text=st.sampled_from([TOML, SALIB]),
    at=st.integers(0, len(TOML)),
    cut=st.integers(0, 9),
    junk=st.binary(max_size=4) | st.text('[]{}",=.-e19 \n', max_size=4).map(str.encode),
)
def test_a_damaged_file_gives_inputs_or_our_error(tmp_path_factory, text, at, cut, junk):
    path, data = tmp_path_factory.getbasetemp() / "damaged-inputs", text.encode()
    at %= len(data)
    path.write_bytes(data[:at] + junk + data[at + cut :])
    with contextlib.suppress(DsfftError):
        assert np.isfinite(list(medians(read_inputs(path)).values())).all()
