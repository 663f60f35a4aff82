"""The paper's experiment

Our implementation of the published method, at the paper's settings, on modes of magnitude 1 at
bandwidth 20. Lattices are evaluated by FFT, since the paper leaves out the time of sampling. A cell
is samples, then time: medians of 5 trials, or of `DSFFT_TRIALS` (the paper has 100).
"""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np
from benchmarks._trials import Row, Trial, in_turns, lattice_trial, save_figure, trial_row
from matplotlib.figure import Figure

DIMS = (100, 1000)
SPARSITIES = [2**n for n in range(11)]
METHODS = {"auto": "dsfft", "phaseshift": "published method, our implementation"}
TRIALS = int(os.environ.get("DSFFT_TRIALS", 5))
FIGURES = {
    "paper-1-error.png": (
        "ℓ² error of the coefficients",
        lambda trial: np.linalg.norm(trial.errors) / np.sqrt(TRIALS),
    ),
    "paper-2-samples.png": ("samples", lambda trial: trial.samples),
    "paper-3-time.png": ("seconds", lambda trial: trial.seconds),
}


def draw(results: dict[tuple[int, int], list[Trial]]) -> None:
    for name, (label, measure) in FIGURES.items():
        figure = Figure(figsize=(6.4, 3.6), layout="constrained")
        axes = figure.subplots()
        for side, (method, style) in enumerate(zip(METHODS.values(), ("-o", "--s"), strict=True)):
            for dim, colour in zip(DIMS, ("C3", "C0"), strict=True):
                values = [measure(results[dim, k][side]) for k in SPARSITIES]
                legend = f"{method}, d = {dim}"
                axes.loglog(SPARSITIES, values, style, color=colour, markersize=4, label=legend)
        axes.set_xticks(SPARSITIES, map(str, SPARSITIES))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="modes, k", ylabel=label)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
        save_figure(figure, name)


def rows() -> Iterator[Row]:
    results = {}
    for dim in DIMS:
        for k in SPARSITIES:
            trials = [partial(lattice_trial, dim, k, method) for method in METHODS]
            results[dim, k] = in_turns(*trials, repeats=TRIALS)
            if k in (1, 1024):
                yield trial_row(f"d={dim}, k={k}", *results[dim, k])
    draw(results)
