"""A model's `inputs`, as the user gives them, turned into names and marginals."""

import difflib
import json
import math
import reprlib
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dsfft.bases.marginals import SCORES, at_scores, levels, marginal
from dsfft.core.errors import ArgumentError, ArgumentTypeError, DsfftError
from dsfft.core.problem import MAX_DIM, Problem

Spec = dict[str, Any]
_FORMS = "a (low, high) pair or a frozen scipy.stats distribution, such as stats.norm(0, 1)"
# From a normal score of 4 to one of 8, a gamma distribution's tail grows 3.5 to 5 times.
_HEAVY = 5.0


def model_problem(
    inputs: Any, outputs: tuple[str, ...] | None = None, variable: str | None = None
) -> Problem:
    """The problem of a model with these inputs. `names` is None if they are a plain list."""
    names, entries = _entries(inputs)
    if not 1 <= len(entries) <= MAX_DIM:
        raise ArgumentError(f"inputs must have 1 to {MAX_DIM:,} entries, not {len(entries):,}.")
    texts: dict[int, str] = {}
    for axis, entry in enumerate(entries):
        if id(entry) not in texts:
            try:
                texts[id(entry)] = json.dumps(_spec(entry))
            except DsfftError as error:
                raise type(error)(f"Input {names[axis] if names else axis!r} {error}") from None
    described = tuple(texts[id(entry)] for entry in entries)
    shape = tuple(marginal(text).size for text in described)
    return Problem(
        "model", shape, names=names, variable=variable, outputs=outputs, inputs=described
    )


def named_distribution(name: Any, *args: Any, **kwds: Any) -> Any:
    """The frozen `scipy.stats` distribution of this name. An error's text follows an input's."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    family = getattr(stats, str(name), None)
    if not isinstance(family, kinds):
        known = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
        close = difflib.get_close_matches(str(name).lower(), known, 1)
        hint = (
            f"Is {close[0]!r} meant?" if close else "Use a name from scipy.stats, such as 'norm'."
        )
        raise ArgumentError(f"has the unknown distribution {name!r}. {hint}")
    try:
        return family(*args, **kwds)
    except (TypeError, ValueError):
        scale = ["scale"] * isinstance(family, stats.rv_continuous)
        takes = ", ".join(filter(None, [family.shapes, "loc", *scale]))
        raise ArgumentError(
            f"has the wrong parameters for {name}, which takes the numbers {takes}."
        ) from None


def _entries(inputs: Any) -> tuple[tuple[str, ...] | None, list[Any]]:
    names: list[Any]
    if isinstance(inputs, Mapping) and "bounds" in inputs and {"names", "num_vars"} & set(inputs):
        names, entries = _salib(inputs)
    elif isinstance(inputs, Mapping):
        names, entries = list(inputs), list(inputs.values())
    elif isinstance(inputs, Sequence | np.ndarray) and not isinstance(inputs, str | bytes):
        return None, list(inputs)
    else:
        raise ArgumentTypeError(
            f"inputs must be a list, or a dict by name, with {_FORMS}, for each input, "
            f"not {reprlib.repr(inputs)}."
        )
    if not all(isinstance(name, str) and name for name in names):
        raise ArgumentTypeError(f"The names of inputs must be text: {reprlib.repr(names)}.")
    if len(set(names)) < len(names):
        raise ArgumentError(f"inputs names {Counter(names).most_common(1)[0][0]!r} twice.")
    return tuple(map(str, names)), entries


def _salib(problem: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
    bounds = list(problem["bounds"])
    given = {key: problem.get(key) for key in ("names", "dists")}
    names = [f"x{i}" for i in range(len(bounds))] if given["names"] is None else given["names"]
    dists = ["unif"] * len(bounds) if given["dists"] is None else given["dists"]
    if {len(names), len(dists), problem.get("num_vars", len(names))} != {len(bounds)}:
        raise ArgumentError(
            f"The SALib problem has {len(bounds)} bounds, but its num_vars, names or dists "
            "count another number of inputs."
        )
    entries = []
    for name, dist, numbers in zip(names, dists, bounds, strict=True):
        try:
            entries.append(_salib_entry(dist, numbers))
        except DsfftError as error:
            raise ArgumentError(f"Input {name!r} {error}") from None
    return list(names), entries


def _salib_entry(dist: Any, numbers: Any) -> Any:
    """What SALib's `dists` and `bounds` mean."""
    if dist == "unif":
        return numbers
    try:
        match dist, *map(float, numbers):
            case "logunif", low, high:
                return named_distribution("loguniform", low, high)
            case "norm", mean, deviation:
                return named_distribution("norm", mean, deviation)
            case "lognorm", mean, deviation:
                return named_distribution("lognorm", deviation, scale=math.exp(mean))
            case "triang", high, peak:
                return named_distribution("triang", peak, 0.0, high)
            case "triang", low, high, peak:
                return named_distribution("triang", peak, low, high - low)
            case "truncnorm", low, high, mean, deviation:
                ends = (low - mean) / deviation, (high - mean) / deviation
                return named_distribution("truncnorm", *ends, mean, deviation)
            case "weibull", shape, scale, *start if len(start) < 2:
                return named_distribution("weibull_min", shape, sum(start), scale)
    except (TypeError, ValueError, ArithmeticError):
        pass
    raise ArgumentError(
        f"has the distribution {dist!r} with the bounds {reprlib.repr(numbers)}. SALib knows unif, "
        "logunif, norm and lognorm with 2 numbers, triang and weibull with 2 or 3, and truncnorm "
        "with 4."
    )


def _spec(entry: Any) -> Spec:
    """The JSON form of `bases.marginals`. An error's text follows the input's name."""
    if isinstance(entry, Sequence | np.ndarray) and not isinstance(entry, str | bytes):
        return _range(entry)
    if hasattr(entry, "icdf") and hasattr(entry, "iccdf") and not isinstance(entry, type):
        return _tabulate(_Classic(entry))
    if not hasattr(entry, "ppf") or isinstance(entry, type):
        raise ArgumentTypeError(f"must be {_FORMS}, not {reprlib.repr(entry)}.")
    from scipy import stats

    family = getattr(entry, "dist", entry)
    name = getattr(family, "name", "")
    named = type(getattr(stats, name, None)) is type(family)
    if family is entry and (named or getattr(family, "shapes", None)) and not hasattr(entry, "xk"):
        raise ArgumentTypeError(
            f"is the family {name}, not one distribution. Freeze it with its parameters, as in "
            f"stats.{name}({family.shapes or 'loc, scale'})."
        )
    try:
        valid = np.shape(middle := entry.ppf(0.5)) == () and np.isfinite(middle)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ArgumentError(
            f"has parameters that {name} does not allow. Give single, finite numbers in their "
            "ranges, and a scale above zero."
        )
    if hasattr(family, "xk"):
        values = family.xk + (entry.support()[0] - family.xk[0])
        likely = family.pk > 0
        return {"values": values[likely].tolist(), "probabilities": family.pk[likely].tolist()}
    if not named:
        return _tabulate(entry)
    # By keyword, one distribution has one text however it was called.
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(keys, entry.args, strict=False)) | entry.kwds
    kwds = {key: np.asarray(given[key]).tolist() for key in keys if key in given}
    return {"name": name, "kwds": kwds} | _variable(entry, name)


def _range(pair: Any) -> Spec:
    if np.shape(np.array(pair, dtype=object)) != (2,) or not all(isinstance(x, Real) for x in pair):
        raise ArgumentTypeError(
            f"must be {_FORMS}, not {reprlib.repr(pair)}. For a few levels, use "
            "stats.rv_discrete(values=(levels, probabilities))."
        )
    low, high = map(float, pair)
    if not math.isfinite(high - low):
        raise ArgumentError(f"has the range ({low}, {high}). Give finite ends, or a distribution.")
    if low >= high:
        fix = "Swap its ends." if low > high else "Make it a constant of the model."
        raise ArgumentError(f"has the range ({low:g}, {high:g}), which is empty. {fix}")
    return {"name": "uniform", "kwds": {"loc": low, "scale": high - low}}


def _variable(distribution: Any, name: str = "") -> Spec:
    """What the polynomials are in, if not the input itself."""
    if name in ("loguniform", "reciprocal"):
        return {"variable": "uniform"}
    if name in ("uniform", "norm") or hasattr(getattr(distribution, "dist", None), "pmf"):
        return {}
    reach = np.abs(at_scores(distribution, np.array([-8, -4, 4, 8.0])) - distribution.ppf(0.5))
    light = (reach[[0, 3]] <= _HEAVY * reach[[1, 2]]).all()
    return {} if light and name != "lognorm" else {"variable": "normal"}


def _tabulate(distribution: Any) -> Spec:
    """A distribution that has no name in scipy.stats, such as a histogram or a mixture."""
    stepped = np.ptp(distribution.ppf(np.array([0.4321, 0.43210001]))) == 0
    if stepped and hasattr(distribution, "pmf") and (found := levels(distribution)):
        return {"values": found[0].tolist(), "probabilities": (found[1] / found[1].sum()).tolist()}
    quantiles = at_scores(distribution, SCORES)
    known = np.isfinite(quantiles)
    if np.ptp(quantiles[known] if known.any() else 0) == 0:
        raise ArgumentError("has no finite, distinct quantiles. Check its parameters.")
    quantiles = np.maximum.accumulate(np.interp(SCORES, SCORES[known], quantiles[known]))
    return {"quantiles": quantiles.tolist()} | _variable(distribution)


class _Classic:
    """A random variable of SciPy 1.15 or later, with the methods of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self.ppf, self.isf = variable.icdf, variable.iccdf
        self.median, self.support = variable.median, variable.support
        if hasattr(variable, "pmf"):
            self.pmf = variable.pmf
