"""The view of a model's polynomial expansion: its moments, and which inputs matter."""

import json
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import require
from dsfft.views.arrays import report_attributes
from dsfft.views.axes import axis_names, output_names, output_suffixes, shorten
from dsfft.views.base import Columns, ExpansionView, data_frame, real_columns
from dsfft.views.outputs import OUTPUTS_SHOWN, by_output, outputs_left_out
from dsfft.views.points import checked_points
from dsfft.views.sensitivity import Sensitivity, sensitivity
from dsfft.views.text import Facts, Listing, count, left_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOMENTS = ("mean", "variance")
_INDICES = ("first_order", "first_order_interval", "total", "total_interval", "shapley")


class ModelView(ExpansionView):
    @cached_property
    def statistics(self) -> dict[str, np.ndarray]:
        """The moments and the indices by name, each with a last axis of outputs."""
        indices, degrees = self.sensitivity(None), self.expansion.frequencies
        # The constant polynomial is 1, and every other has a mean of zero.
        found = {
            "mean": self._coefficients()[~degrees.any(axis=1)].sum(axis=0),
            "variance": np.atleast_1d(indices.variance),
        }
        for name in _INDICES:
            values = getattr(indices, name)
            found[name] = values[..., None] if self.problem.outputs is None else values
        return found

    def _coefficients(self) -> np.ndarray:
        """(terms, outputs), and real if the model is."""
        coefficients = by_output(self.expansion)
        return coefficients.real if self.expansion.real else coefficients

    def _as_declared(self, values: np.ndarray) -> np.ndarray:
        """Without the last axis, for a model that declares no outputs."""
        return values[..., 0] if self.problem.outputs is None else values

    def title(self) -> str:
        return count(len(self.expansion), "term")

    def contents(self) -> str:
        return f"the indices of {count(self.problem.dim, 'input')}"

    def facts(self) -> Facts:
        degrees, terms = self.expansion.frequencies, f"{len(self.expansion):,}"
        if degrees.any():
            together = count(np.count_nonzero(degrees, axis=1).max(), "input")
            terms += f", of degree up to {degrees.sum(axis=1).max()} in up to {together} each"
        names = [f"{shorten(name)}: " for name in output_names(self.problem)] or [""]
        lines = [*super().facts(), ("terms", terms)]
        for moment in _MOMENTS if len(degrees) else ():
            shown = zip(names, self.statistics[moment][:OUTPUTS_SHOWN], strict=False)
            text = ", ".join(f"{name}{value:.6g}" for name, value in shown)
            partial = moment == "variance" and self.report.status != "exact"
            lines.append((moment, text + " (of the fit, without what is unexplained)" * partial))
        return lines

    def listing(self, top: int) -> Listing:
        """The inputs with the largest total indices, for each of the first outputs."""
        found, names = self.statistics, axis_names(self.problem)
        outputs = [[shorten(name)] for name in output_names(self.problem)[:OUTPUTS_SHOWN]]
        rows = []
        for output, lead in enumerate((outputs or [[]]) if len(self.expansion) else []):
            for axis in np.argsort(-found["total"][:, output], kind="stable")[:top]:
                numbers = (np.atleast_1d(found[name][axis, ..., output]) for name in _INDICES)
                cells = [" to ".join(f"{share:.4f}" for share in shares) for shares in numbers]
                rows.append([*lead, shorten(names[axis]), *cells])
                lead = [""] * len(lead)
        header = ["input", "first order", "95% interval", "total", "95% interval", "Shapley"]
        footer = f"{left_out(len(names), top, 'input')} {outputs_left_out(self.problem)}"
        return Listing(["output"] * bool(outputs) + header, rows, footer.strip(), numeric=0)

    def draw(self, figure: "Figure") -> None:
        from dsfft.views.model_figures import draw_model

        draw_model(figure, self.expansion, self.statistics)

    def columns(self) -> Columns:
        """A row for each input of each output."""
        found, names = self.statistics, axis_names(self.problem)
        columns = {"input": np.tile(names, len(found["mean"]))}
        if self.problem.outputs is not None:
            columns = {"output": np.repeat(output_names(self.problem), len(names)), **columns}
        for name in _INDICES:
            if name.endswith("interval"):
                for end, side in enumerate(("low", "high")):
                    columns[name.replace("interval", side)] = found[name][:, end].T.ravel()
            else:
                columns[name] = found[name].T.ravel()
        for moment in _MOMENTS:
            columns |= real_columns(moment, np.repeat(found[moment], len(names)))
        return columns

    def arrays(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "names": axis_names(self.problem),
            **{name: self._as_declared(values) for name, values in self.statistics.items()},
            "frequencies": self.expansion.frequencies,
            "coefficients": self._as_declared(self._coefficients()),
        }
        if self.problem.outputs is not None:
            found["outputs"] = output_names(self.problem)
        return found

    def document(self, top: int | None) -> dict[str, Any]:
        """A complex number is [real, imag], as is every coefficient."""
        expansion, inputs = self.expansion, self.problem.inputs or ()
        found = {name: self._as_declared(values) for name, values in self.statistics.items()}
        if not expansion.real:
            found["mean"] = np.stack([found["mean"].real, found["mean"].imag], axis=-1)
        coefficients = expansion.coefficients[:top]
        return {
            "problem": {**asdict(self.problem), "inputs": list(map(json.loads, inputs))},
            "real": bool(expansion.real),
            "modes": len(expansion),
            "names": axis_names(self.problem),
            **found,
            "frequencies": expansion.frequencies[:top],
            "coefficients": np.stack([coefficients.real, coefficients.imag], axis=-1),
        }

    def to_pandas(self) -> Any:
        """A row per term: its degree in each input, and its coefficient."""
        names, suffixes = axis_names(self.problem), output_suffixes(self.problem)
        labels = [f"degree_{name}" for name in names] + [f"coefficient{s}" for s in suffixes]
        parts = [*self.expansion.frequencies.T, *self._coefficients().T]
        return data_frame(dict(zip(labels, parts, strict=True)))

    def to_xarray(self) -> Any:
        xarray = require("xarray", "xarray", "to_xarray()")
        arrays = self.arrays()
        coordinates = {"axis": arrays.pop("names"), "bound": ["low", "high"]}
        if last := ("output",) * ("outputs" in arrays):
            coordinates["output"] = arrays.pop("outputs")
        variables = {"frequencies": (("mode", "axis"), arrays["frequencies"])}
        dimensions: dict[str, tuple[str, ...]] = dict.fromkeys(_MOMENTS, ())
        dimensions["coefficients"] = ("mode",)
        for name in _INDICES:
            dimensions[name] = ("axis", "bound") if name.endswith("interval") else ("axis",)
        others = {name: (first + last, arrays[name]) for name, first in dimensions.items()}
        attributes = report_attributes(self.report, self.problem)
        return xarray.Dataset(variables | others, coordinates, attributes).copy(deep=True)

    def evaluate(self, points: Any) -> np.ndarray:
        from dsfft.bases.polynomials import evaluate

        names = self.problem.names
        # The columns of a DataFrame may be in any order.
        if names and set(names) <= set(getattr(points, "columns", ())):
            points = points[list(names)]
        points = checked_points(points, self.problem.dim)
        values = evaluate(self.expansion, points.reshape(-1, self.problem.dim).astype(np.float64))
        return values.reshape(points.shape[:-1] + values.shape[1:])[()]

    def sensitivity(self, groups: Any) -> Sensitivity:
        return sensitivity(self.expansion, groups)
