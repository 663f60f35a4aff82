"""The rounds of a transform along chosen axes.

A cube is read in *units*: slabs of every tile, or else whole tiles (see `tiling`). A *survey* of a
few units gives the stations, and they give the lines. A *sweep* then reads every unit for the maps,
in stages that grow. Each stage adds to the stations, so the lines are checked on data that they
were not found from. If they have changed, a new sweep starts there and goes round. A small cube
is its own survey, and is read once.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal
from dsfft.core.memory import require_memory
from dsfft.sampling.base import Request
from dsfft.sampling.maps import CubeBlock
from dsfft.signals.array import ArraySignal
from dsfft.signals.base import Signal
from dsfft.solvers.cubes.dataset import Labels, read_labels
from dsfft.solvers.cubes.lines import LineFinder, Lines
from dsfft.solvers.cubes.outcome import Coverage, conclude_sweep
from dsfft.solvers.cubes.revision import Change, revise
from dsfft.solvers.cubes.stations import FEWEST_STATIONS, Stations, capacity
from dsfft.solvers.cubes.sweep import Sweep
from dsfft.solvers.cubes.tiling import Tiling
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Reason

# A cube of up to this many entries is held whole: 128 MB.
_WHOLE_ENTRIES = 2**24
# A survey takes this share of the units, and at least this many of them, of steps, and of whole
# series' worth of values. With the last, the frequencies' errors add 1% to those of the maps.
_SURVEY_SHARE, _SURVEY_UNITS, _SURVEY_STEPS, _SURVEY_SERIES = 1 / 32, 8, 256, 64
# The shares of a budget that a survey may take, and that a new sweep needs.
_SURVEY_BUDGET, _SWEEP_BUDGET = 1 / 4, 1 / 3
# Stations are chosen from at least this many steps.
_CHOOSING_STEPS = 32
# A stage reads this many times the units before it.
_GROWTH = 3
# Refining frequencies takes many passes over the stations, and needs only this share of them.
_REFINED_SHARE = 0.5
# What one round brings back from the workers, and what it may for the sake of this many blocks.
_ROUND_BYTES, _LARGEST_ROUND_BYTES, _ROUND_BLOCKS = 2**26, 2**28, 8
# A block in slabs returns a number per column and position, so it reads 24 to 64 steps per column.
_BLOCK_STEPS = (24, 64)
# Sums in single precision give a residual of this share of the variance to 1%.
_SINGLE_PRECISION = 1e-3
# The arrays of the stations' size that finding the lines holds at once, with their transforms.
_WORKING_COPIES = 12


def choose_cube_search(signal: Signal, goal: Goal, method: Any) -> Search:
    """The search for a goal with `axes`."""
    if method != "auto":
        raise ArgumentError(f"axes has its own method. Leave out method={method!r}.")
    return CubeSearch(cast(ArraySignal, signal), goal)


class CubeSearch(Search):
    method = "maps"
    default_samples = sys.maxsize

    def __init__(self, signal: ArraySignal, goal: Goal) -> None:
        self._signal, self._goal = signal, goal
        self._asked = (goal.k, goal.tol, goal.noise)
        self._stations = Stations(signal.dtype)
        # The first block of the sweep, which has its settings, and the unit at which it began.
        self._first: CubeBlock | None = None
        self._sweep: Sweep | None = None
        self._start = 0
        # The latest lines, the units seen by then, and how they differ from the sweep's.
        self._lines: Lines | None = None
        self._judged, self._change = 0, Change.NONE
        self._ended = False
        self._use(Tiling(signal, goal))
        tiling = self._tiling
        held = min(tiling.positions, FEWEST_STATIONS) * tiling.steps * self._budget / self._units
        require_memory(
            _WORKING_COPIES * 8 * held,
            f"Finding the lines along {tiling.steps:,} steps",
            "Select a shorter range of them, or transform one position at a time.",
        )

    def _use(self, tiling: Tiling) -> None:
        goal = self._goal
        self._tiling, self._units = tiling, len(tiling.units)
        budget = Allowance(goal.max_samples or sys.maxsize, goal.max_bytes or sys.maxsize)
        self._budget = tiling.affordable(budget)
        # For each tile if it is read by slab, and else for all: the units seen, and swept.
        self._seen, self._swept = np.zeros((2, len(tiling.tiles) if tiling.by_slab else 1), int)
        entries = self._signal.problem.size * self._budget / self._units
        self._small = entries <= _WHOLE_ENTRIES or tiling.positions <= FEWEST_STATIONS

    def accepts(self, request: Request) -> bool:
        if not isinstance(request, CubeBlock):
            return False
        if request.by_slab != self._tiling.by_slab and not self._seen.any():
            # Another budget began the job. Its units serve as well.
            self._use(Tiling(self._signal, self._goal, request.by_slab))
        return self._tiling.number(request) is not None

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        blocks = self._plan_sweep(left) if self._first else self._plan_survey(left)
        self._ended = not blocks
        return blocks

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        tiling = self._tiling
        for block, (record,) in zip(cast(Sequence[CubeBlock], requests), values, strict=True):
            tile, steps = cast(int, tiling.number(block)), block.steps(self._signal.shape)
            lane, rank, count = (
                (tile, block.rank, len(block.slabs)) if block.by_slab else (0, tile, 1)
            )
            if rank == self._seen[lane]:
                self._seen[lane] += count
                if isinstance(block.stations, np.ndarray):
                    self._stations.extend(tile, steps, block.stations, record["series"])
                else:
                    self._stations.add(tile, steps, record)
            if block.modes is None:
                continue
            if self._first is None or block.sweep != self._first.sweep:
                self._first, self._start, self._swept[:] = block, rank, 0
                self._sweep = Sweep(tiling, block.modes, block.degree, cast(Any, block.colours))
                self.modes, self._change = len(block.modes), Change.NONE
            cast(Sweep, self._sweep).add_record(tile, len(steps), record)
            self._swept[lane] += count
        if not self._whole:
            self._stations.thin()

    def outcome(self) -> Outcome:
        lines, sweep = self._lines or self._no_lines, self._sweep
        if sweep is None:
            sweep = Sweep(self._tiling, lines.modes, lines.degree, lines.colours)
            for tile in self._stations.fragments if self._ended and self._whole else ():
                sweep.add_values(tile, self._stations.fragments[tile])
        if self._ended:
            sweep.finish()
        doubt = self._change is Change.LINES
        coverage = Coverage(self._ended, doubt, int(self._seen.min()), self._units)
        return conclude_sweep(sweep, lines, coverage, self._goal, self._labels)

    def forecast(self) -> Forecast:
        unit = "slabs" if self._tiling.by_slab else "tiles"
        survey, total = self._survey_units(), self._units
        read = survey if self._small else min(survey + total, self._room())
        whole = Cost(self._signal.problem.size, *self._signal.extent())
        text = (
            f"the lines from {survey:,} of {total:,} {unit}, and their maps from {read - survey:,}"
        )
        if self._small:
            text = f"the lines and their maps from one read of {read:,} of {total:,} {unit}"
        return Forecast(text, Cost(*(part * read // total for part in whole)))

    @cached_property
    def _labels(self) -> Labels:
        return read_labels(self._signal, self._tiling.axes)

    @property
    def _whole(self) -> bool:
        """Whether the stations are, and can stay, all that is read."""
        return self._small and self._stations.complete and self._first is None

    def _room(self) -> int:
        """About how many units the budget covers, counting those that are read twice."""
        goal, size = self._goal, self._signal.extent()[1]
        shares = [(goal.max_samples or math.inf) / self._signal.problem.size]
        shares.append((goal.max_bytes or math.inf) / size if size else math.inf)
        return self._budget if self._budget < self._units else int(min(*shares, 2) * self._units)

    def _survey_units(self) -> int:
        if self._whole:
            return self._budget
        tiling, units = self._tiling, self._units
        share = max(_SURVEY_SHARE, _SURVEY_SERIES / tiling.positions)
        if tiling.by_slab:
            share = max(share, _SURVEY_STEPS / tiling.steps)
        wanted = max(math.ceil(share * units), min(_SURVEY_UNITS, units // 4))
        most = units if self._room() >= 2 * units else math.ceil(_SURVEY_BUDGET * self._room())
        return min(wanted, most)

    def _plan_survey(self, left: Allowance) -> list[CubeBlock]:
        tiling, seen = self._tiling, int(self._seen[0])
        wanted = min(self._survey_units() - seen, tiling.affordable(left, seen % self._units))
        if wanted <= 0:
            self._judge()
            count = 0 if self._whole else self._stage(left, seen % self._units, 0)
            return self._blocks(seen % self._units, count, self._settings(1))
        if tiling.by_slab and not seen and len(tiling.tiles) == 1 and not self._whole:
            # The other blocks wait for this one to choose the stations.
            slabs = math.ceil(_CHOOSING_STEPS * self._units / tiling.steps)
            wanted = min(wanted, max(2, slabs))
        return self._blocks(seen, wanted, {})

    def _plan_sweep(self, left: Allowance) -> list[CubeBlock]:
        first, swept = cast(CubeBlock, self._first), int(self._swept.min())
        names = ("modes", "degree", "colours", "precise", "sweep", "goal")
        settings = {name: getattr(first, name) for name in names}
        rank = (self._start + swept) % self._units
        if (behind := int(self._swept.max()) - swept) > 0:
            blocks = self._blocks(rank, behind, settings)
            costs = (block.cost(self._signal) for block in blocks)
            return blocks if left.covers(Cost(*map(sum, zip(*costs, strict=True)))) else []
        self._judge()
        room = self._tiling.affordable(left, rank)
        if self._change is not Change.NONE and room >= _SWEEP_BUDGET * self._budget:
            settings, swept = self._settings(first.sweep + 1), 0
        return self._blocks(rank, self._stage(left, rank, swept), settings)

    def _stage(self, left: Allowance, rank: int, swept: int) -> int:
        """How many units come next. Under a budget, a sweep first tests its lines on a few."""
        seen = int(self._seen.min())
        count = rest = min(self._units - swept, self._tiling.affordable(left, rank))
        if seen < self._units:
            ample = swept or self._room() >= 2 * self._units
            count = _GROWTH * seen if ample else math.ceil(seen / 2)
        return count if 2 * count < rest else rest

    def _judge(self) -> None:
        """Find the lines from the stations, if those have grown, and compare the sweep's."""
        if self._judged == (seen := int(self._seen.min())):
            return
        tiling, goal = self._tiling, self._goal
        # Where every step is known, the strongest bins are wanted, as from an FFT.
        every_step = not tiling.by_slab or self._survey_units() == self._units
        ranked = every_step and goal.k is not None and not goal.off_grid
        survey = self._stations.survey(_REFINED_SHARE if goal.off_grid else None)
        self._judged = seen
        if not survey.values.size:
            return
        finder = LineFinder(survey, tiling.lengths, goal, self._signal.epsilon, ranked)
        if (first := self._first) is None:
            self._lines = finder.find()[0]
        else:
            steps = tiling.steps * (self._budget / self._units if tiling.by_slab else 1)
            self._lines, self._change = revise(finder, first, first.goal == self._asked, steps)
        self.modes, self.residual = len(self._lines.modes), self._lines.residual

    def _settings(self, sweep: int) -> dict[str, Any]:
        """The fields of a new sweep's blocks."""
        lines = self._lines or self._no_lines
        fields = {"modes": lines.modes, "degree": lines.degree, "colours": lines.colours}
        precise = bool(lines.unexplained < _SINGLE_PRECISION or lines.reason is Reason.EXACT)
        return fields | {"precise": precise, "sweep": sweep, "goal": self._asked}

    @property
    def _no_lines(self) -> Lines:
        modes = np.zeros((0, len(self._tiling.axes)), float if self._goal.off_grid else np.int64)
        return Lines(
            modes, 0, np.zeros(0), Reason.ABOVE_NOISE, math.nan, math.nan, np.zeros((2, 0))
        )

    def _blocks(self, rank: int, count: int, settings: dict[str, Any]) -> list[CubeBlock]:
        """Up to `count` units from the `rank`th on: as many as one round can bring back."""
        tiling, seen = self._tiling, int(self._seen.min())
        if count <= 0:
            return []
        if rank == seen:  # the lines are judged on all units before any is read again
            count = min(count, self._units - seen)
        width = len(settings.get("modes", ())) + 4
        record = 8 * width * math.prod(tiling.sides)
        most = max(2, _ROUND_BYTES // record, min(_ROUND_BLOCKS, _LARGEST_ROUND_BYTES // record))
        most = most if settings else count
        if not tiling.by_slab:
            count = min(count, most)
            quota = self._quota(tiling.steps, seen + count)
            ranks = np.arange(rank, rank + count) % self._units
            blocks = [
                tiling.block(t, 0, len(tiling.slabs), quota * (t >= seen)) for t in ranks.tolist()
            ]
            return [replace(block, **settings) for block in blocks]

        steps = tiling.steps / self._units
        if not np.ptp(self._swept):
            count = min(count, most * math.ceil(_BLOCK_STEPS[1] * width / steps))
        parts = max(
            2 if len(tiling.tiles) == 1 else 1, int(count * steps / _BLOCK_STEPS[0] / width)
        )
        parts = min(parts, count, most) if seen else 1
        parts = 1 << parts.bit_length() - 1  # so that the usual numbers of threads finish together
        cuts = [rank + count * part // parts for part in range(parts + 1)]
        tiles = np.flatnonzero(self._swept == self._swept.min())[
            : most // parts if settings else None
        ]
        quota = self._quota(int(self._survey_units() * steps), len(tiling.tiles))
        blocks = []
        for tile in tiles.tolist():
            places = self._stations.places(tile) if rank == seen else 0
            for start, stop in pairwise(cuts):
                block = tiling.block(
                    tile, start % self._units, stop - start, places if seen else quota
                )
                blocks.append(replace(block, **settings))
        return blocks

    def _quota(self, steps: int, tiles: int) -> int:
        """How many stations each of these tiles offers: a surplus, so that the best can win."""
        if self._whole:
            return math.prod(self._tiling.sides)
        return math.ceil(min(tiles, 2) * capacity(steps) / tiles)
