"""A model's view, on 5 + 2a + b + ab of two standard normal inputs, and a third that is unused."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dsfft.core.report import Report
from dsfft.signals.inputs import model_problem
from dsfft.spectrum import Spectrum
from dsfft.views.export import WRITERS, as_json

NAMES = ("=a", r"$\b{$", "_c")
FIRST, TOTAL, SHAPLEY = np.array([[4, 1, 0], [5, 2, 0], [4.5, 1.5, 0]]) / 6


def truth(x):
    return 5 + 2 * x[:, 0] + x[:, 1] + x[:, 0] * x[:, 1]


def result(outputs=None, terms=4):
    """Output j is j + 1 times the first."""
    scale = 1 if outputs is None else np.arange(1, outputs + 1)
    names = outputs and tuple(f"y{j}" for j in range(outputs))
    degrees = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])[:terms]
    coefficients = np.multiply.outer(np.array([5, 2, 1, 1], complex), scale)[:terms]
    values = np.outer(truth(np.random.default_rng(0).normal(size=(30, 3))), scale)
    details = {"held_out": values, "predicted": values} if terms else {}
    report = Report("exact", 1e-16, 60, 2, "regression", unexplained=0.0)
    problem = model_problem(dict.fromkeys(NAMES, stats.norm()), names)
    return Spectrum(degrees, coefficients, report, problem, True, details)


def test_the_summary_gives_moments_and_indices_by_name():
    rows = {line.split()[0]: line.split()[1:] for line in repr(result()).splitlines()}
    assert (rows["mean"], rows["variance"]) == (["5"], ["6"])
    assert " ".join(rows["=a"]) == "0.6667 0.6667 to 0.6667 0.8333 0.8333 to 0.8333 0.7500"


@pytest.mark.parametrize("outputs", [None, 1, 2])
def test_every_export_has_the_closed_form(outputs, tmp_path):
    view, scales = result(outputs)._view, np.arange(1, (outputs or 1) + 1)
    for suffix, write in WRITERS.items():
        write(view, tmp_path / f"a{suffix}")
    for table in pd.read_csv(tmp_path / "a.csv"), pd.read_parquet(tmp_path / "a.parquet"):
        assert table.input.str.lstrip("'").tolist() == list(NAMES) * len(scales)
        wanted = np.column_stack([FIRST, FIRST, TOTAL, SHAPLEY])
        got = table[["first_order", "first_order_low", "total_high", "shapley"]]
        np.testing.assert_allclose(got, np.tile(wanted, (len(scales), 1)), atol=1e-9)
        np.testing.assert_allclose(table.variance, np.repeat(6 * scales**2, 3))
    with np.load(tmp_path / "a.npz") as arrays:
        for found in dict(arrays), json.loads(as_json(view)), view.to_xarray():
            np.testing.assert_allclose(np.ravel(found["mean"]), 5 * scales)
            assert np.shape(found["total_interval"]) == (3, 2, *[outputs] * bool(outputs))


def test_points_may_be_named_columns_in_any_order():
    x = np.random.default_rng(1).normal(size=(5, 3))
    frame = pd.DataFrame(x, columns=NAMES).iloc[:, ::-1].assign(other="text")
    np.testing.assert_allclose(result(2)(frame), np.outer(truth(x), [1, 2]))
    assert result()(x[0]) == pytest.approx(truth(x)[0])
    assert result().to_pandas().iloc[3].tolist() == [1, 1, 0, 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(("outputs", "terms"), [(None, 4), (2, 4), (20, 4), (None, 0)])
def test_the_figure_names_the_inputs(outputs, terms):
    figure = result(outputs, terms).plot()
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    plt.close(figure)
    indices = figure.axes[0]
    if not terms:
        assert indices.texts[0].get_text() == "no variance"
    elif outputs == 20:
        assert tuple(text.get_text() for text in indices.get_legend().get_texts()) == NAMES
        np.testing.assert_allclose(indices.lines[1].get_ydata(), TOTAL[1])
    else:
        assert tuple(text.get_text() for text in indices.get_yticklabels()) == NAMES
        np.testing.assert_allclose(indices.containers[0].datavalues, TOTAL)
