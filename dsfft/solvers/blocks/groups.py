"""Which tones must be fitted together."""

import numpy as np

from dsfft.sampling.window import Window
from dsfft.solvers.blocks.evidence import BinTable

# Tones within this many bins of each other leak too much to be fitted apart.
_COUPLED = 2.5
#: The most tones that are fitted together. A step's time grows as their cube.
GROUP_TONES = 192
# Tones this many cycles apart are one: no fit could share an amplitude between them.
_SAME = 0.01


def merged(
    window: Window, frequencies: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which tones to keep, and the amplitudes once each has taken in those that repeat it."""
    kept, amplitudes = np.ones(len(amplitudes), bool), amplitudes.copy()
    sizes = np.abs(window.wrap(frequencies))
    # A sum with uneven weights tells nearly all tones apart at a glance.
    keys = sizes @ np.cos(np.arange(sizes.shape[1]))
    near = np.abs(keys[:, None] - keys) < _SAME * sizes.shape[1]
    for first, second in np.argwhere(np.triu(near, 1)):
        for sign in (1, -1) if window.real else (1,):
            apart = np.abs(window.wrap(frequencies[first] - sign * frequencies[second])).max()
            if apart < _SAME and kept[first] and kept[second]:
                amplitudes[first] += amplitudes[second] if sign > 0 else amplitudes[second].conj()
                kept[second] = False
    return kept, amplitudes


def batches_of(
    evidence: BinTable, frequencies: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, bool]]:
    """Groups of coupled tones and their bins' positions, stacked with others of their size."""
    window = evidence.window
    places = frequencies * (window.sides / window.lengths)
    links = np.zeros((2, len(places), len(places)), bool)
    for side, sign in enumerate((1, -1) if window.real else (1,)):
        links[side] = True
        for axis in range(places.shape[1]):
            links[side] &= window.distances(places, sign * places, axis) < _COUPLED
    rows, others = np.nonzero(links.any(axis=0))
    labels = np.arange(len(places))
    while (labels[rows] != labels[others]).any():
        np.minimum.at(labels, rows, labels[others])
    columns = evidence.find(window.around(window.nearest(frequencies)))
    mirrored = links[1].any(axis=1)
    order = np.lexsort((*places.T, labels))
    stacks: dict[tuple[int, bool], list[np.ndarray]] = {}
    for group in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        for top in range(0, len(group), GROUP_TONES):
            part = group[top : top + GROUP_TONES]
            stacks.setdefault((len(part), bool(mirrored[part].any())), []).append(part)
    batches = []
    for (_, conjugates), groups in stacks.items():
        tones = np.array(groups)
        wanted = np.sort(columns[tones].reshape(len(tones), -1), axis=1)
        wanted[:, 1:][np.diff(wanted, axis=1) == 0] = -1
        width = max(1, int((wanted >= 0).sum(axis=1).max()))
        batches.append((tones, np.sort(wanted, axis=1)[:, -width:], conjugates))
    return batches
