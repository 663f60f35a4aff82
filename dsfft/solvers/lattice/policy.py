"""What the tuned search should sample next."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.memory import fits
from dsfft.sampling.draws import is_thorough, useful_bins
from dsfft.solvers.lattice.endings import enough, exhausted, settled
from dsfft.solvers.lattice.knowledge import Knowledge
from dsfft.solvers.lattice.sizing import fewest_bins, size_lines
from dsfft.solvers.stopping import Ending, Reason

FIRST_PROBE = 31
# A probe of this many bins still has empty ones under 250,000 modes. A larger k raises it.
_DEEPEST = 2**15
# Neighbours are judged on several lines, as any one may hold an unfound mode in their bin.
_TAIL_LINES = 6
# Modes times lines. Roomy stages read six entries for each, in about the time of one more round.
_SMALL_ROUND = 2048


class Wish(NamedTuple):
    """`stages` requests of `bins` bins; shifted, if they have a radix.

    A tight budget may shorten them to `least` bins.
    """

    bins: int
    least: int
    stages: int = 1
    radix: float | None = None


def decide(known: Knowledge, cheap: bool, left: int) -> Wish | Ending:
    """The next step, with `left` samples to spend. If they are `cheap`, use more to save rounds."""
    goal, evidence, seen = known.goal, known.evidence, known.survey
    if not evidence.probes:
        if cheap and goal.k:
            return Wish(min(2 * goal.k + FIRST_PROBE, 2**12), 2)
        return Wish(FIRST_PROBE * (8 if cheap else 1), 2)
    if ending := settled(known):
        return ending
    bins = useful_bins(known.probe.lines)
    if known.surprised:
        return Wish(2 * bins, bins)
    doubt = known.stalls or known.surprises or (not known.clean and known.thorough)
    if doubt and not is_thorough(known.problem, known.probe.lines):
        bins = min(bins, 8 * len(seen.peaks) + FIRST_PROBE) if known.clean else bins
        return Wish(bins, bins // 2)
    if known.misled and _can_deepen(known, _DEEPEST):
        return _deeper(known)
    if ending := enough(known):
        return ending

    if not evidence.shifted and (skirt := known.skirt()):
        # One round names the few top modes, and their neighbours lead to the rest.
        noise = 3 * math.sqrt(skirt) / seen.peaks[-1]
        sizing = size_lines(known.problem, 1, noise, bins)
        return Wish(sizing.bins, sizing.bins, 1, sizing.radix)

    kth = known.cut()[0]
    faintest = _faintest(known)
    # A bin's magnitude is a mode's only roughly. While neighbours keep coming, they will soon
    # explain the weak peaks more cheaply than shifts can.
    bar = max(0.7 * kth, 1.5 * known.undecoded, 2 * seen.threshold * (known.idle == 0))
    if len(evidence.registry) and not kth:
        bar = max(bar, faintest)
    elif kth and known.tail and not known.clean:
        # Modes beyond the band pile up in bins and never decode. Go after a peak only if it
        # would take 0.4% of the power of the error.
        bar = max(bar, math.sqrt(kth**2 + 0.004 * (seen.power + known.cut()[1])))
    elif known.clean and len(seen.peaks) <= min(4, len(evidence.registry) // 8):
        bar = 1.5 * known.undecoded  # so few may be errors in the k modes, and cost little
    targets = seen.peaks[seen.peaks > bar]
    if not len(targets) and not known.undecoded:
        targets = np.sort(known.stuck())
        targets = targets[targets > bar]
    if len(targets):
        return _decode(known, targets, cheap, left)
    if known.clean or (known.undecoded and known.idle):
        return exhausted(known)
    return (_improve(known, kth) if kth else _look_further(known, faintest)) or exhausted(known)


def wager(known: Knowledge) -> Wish | None:
    """Shifted lines to take with the first probe, on the bet that there are k modes and no noise.

    Where samples are cheap this saves the time of two rounds, and a lost bet costs little.
    """
    goal = known.goal
    if known.evidence.stages or goal.k is None or goal.noise or not _is_small(known, goal.k):
        return None
    bins = _roomy_bins(goal.k)
    noise = known.level / 10 * math.sqrt(goal.k)
    return Wish(bins, bins, 3, size_lines(known.problem, goal.k, noise, bins).radix)


def _is_small(known: Knowledge, modes: float) -> bool:
    """Whether the overhead of a round outweighs the reading of entries for this many modes."""
    return modes * (known.problem.dim + 1) <= _SMALL_ROUND


def _roomy_bins(modes: float) -> int:
    """With two bins to a mode, three stages nearly always peel in one round."""
    return math.ceil(2 * modes + 4)


def _is_ripe(known: Knowledge, missing: float) -> bool:
    """Whether the stages so far are about enough, so that a few more modes set off the rest."""
    stages = known.evidence.shifted
    if len(stages) < 3 or missing < 32 or known.stalls or not known.clean:
        return False
    bins = sum(useful_bins(stage.lines) for stage in stages)
    return 1.15 < bins / (len(known.evidence.registry) + missing) < 1.5


def _faintest(known: Knowledge) -> float:
    """The smallest magnitude that counts as above the noise: any, if the floor is not noise."""
    if known.clean or (known.noise is not None and not known.explained):
        return 0.0
    coefficients = known.evidence.registry.coefficients
    faintest = math.sqrt(known.floor.variance) / (8 if known.goal.k is None else 16)
    return min(faintest, np.abs(coefficients).max() / 4) if len(coefficients) else faintest / 2


def _decode(known: Knowledge, targets: np.ndarray, cheap: bool, left: int) -> Wish | Ending:
    """Shifted lines for the peaks of these ascending magnitudes, unless a probe pays better."""
    seen, evidence, problem = known.survey, known.evidence, known.problem
    missing = max(1.0, len(seen.peaks) * seen.crowding)
    if known.stalls or not len(seen.peaks):
        missing = max(missing, 2.0 * len(known.stuck()))
    # Modes that nearly cancel make a few bins weaker than any mode.
    weakest = float(targets[int(0.15 * len(targets))])
    if known.clean and weakest < 0.9 * targets[int(0.3 * len(targets))]:
        weakest /= 1.5  # the magnitudes vary, so some modes are weaker still
    weakest /= (4.0 if known.clean else 1.5) ** known.stalls
    cheap = cheap and _is_small(known, missing)
    least = _roomy_bins(missing) if cheap else fewest_bins(missing, _is_ripe(known, missing))
    noise = math.sqrt(known.floor.variance) / weakest
    sizing = size_lines(problem, missing, noise, least << min(known.stalls, 3))

    # A longer probe counts the modes better and, under a floor of modes, finds the true floor.
    bins, spent = useful_bins(known.probe.lines), evidence.samples
    tight = 0 < left - sizing.samples < 5 * bins  # a probe would leave too little for the shifts
    if known.clean:
        if seen.quiet < 40 and 60 * bins < sizing.samples and _can_deepen(known, _DEEPEST):
            return Wish(2 * bins, bins)
    elif known.meagre and not known.explained and _can_deepen(known, _DEEPEST):
        return _deeper(known)  # the peaks are probably heaps of smaller modes
    elif known.tail and (known.idle == 0 or (known.idle == 1 and sizing.samples > 1.5 * spent)):
        if 2 * sizing.samples > spent:
            return _follow_tail(known)
    elif not (known.explained or known.tried_tail) and 400 < bins < sizing.samples:
        return _more_lines(known)  # peaks over a floor that is not noise suggest a tail
    elif _patience(known) * bins < sizing.samples and _can_deepen(known, _DEEPEST) and not tight:
        return _deeper(known)

    if not fits(16 * 3 * sizing.samples + 8 * 2 * missing * problem.dim):
        return Ending(
            Reason.MEMORY,
            f"About {missing:,.0f} more modes are in sight. "
            "Use a machine with more, or a tol that fewer modes meet.",
        )
    # One crowded stage alone peels next to nothing, so the first two go together.
    crowded = sizing.bins < 0.7 * missing and not evidence.shifted
    stages = (3 if known.clean and missing > 4 else 2) if cheap else 1 + crowded
    shortest = fewest_bins(missing / 3) if known.clean else sizing.bins
    return Wish(sizing.bins, shortest, stages, sizing.radix)


def _improve(known: Knowledge, kth: float) -> Wish | None:
    """With k modes in hand: more samples, if they could still change the k-term fit."""
    seen, evidence = known.survey, known.evidence
    tail = known.tail
    probed = sum(probe.averaging for probe in evidence.probes)
    # Noise in k coefficients adds k/samples of the floor to the error.
    added = (known.goal.k or 0) * seen.variance / evidence.samples
    # Under a tail that may be 1% of the error's power, and less while another round is cheap.
    share = 0.01 * min(1, evidence.samples / 20_000) ** 2 if tail else 0.1
    rough = added > share * (max(seen.power, seen.variance) + known.cut()[1])
    # A neighbour is taken at about 40 times the variance of its estimate.
    # Twice that margin leaves the ranking about the k-th mode settled.
    if tail and (rough or 160 * seen.variance / probed > kth**2):
        return _more_lines(known)
    if (rough or seen.threshold > 0.75 * kth) and _can_deepen(known, 4 * _DEEPEST):
        return _deeper(known)
    return None


def _look_further(known: Knowledge, faintest: float) -> Wish | None:
    """With no peak in sight and room for more modes: more samples, if they could show any."""
    evidence = known.evidence
    following = known.idle < (2 if known.grown > 1 else 1)
    if following and not (faintest and known.explained):
        return _follow_tail(known)
    if known.noise is None and _can_deepen(known, _DEEPEST // (4 if len(evidence.registry) else 1)):
        return _deeper(known)  # nothing tells noise from a crowd of modes
    deepest = _DEEPEST // (16 if known.jumps else 1)
    if known.survey.threshold > faintest and _can_deepen(known, deepest):
        return _deeper(known)
    return None


def _patience(known: Knowledge) -> float:
    """Shifted lines wait for a longer probe if they cost this many times the present one."""
    if known.explained:
        return 64
    # A floor of modes may vanish from a longer probe, and then the shifts are far fewer.
    return 8 if known.noise is None or useful_bins(known.probe.lines) > 2**12 else 0.5


def _follow_tail(known: Knowledge) -> Wish:
    """More probes, or a longer one if neighbours come slowly: the spectrum may be sparse."""
    probed = sum(useful_bins(probe.lines) for probe in known.evidence.probes)
    short = 4 * useful_bins(known.probe.lines) < probed and _can_deepen(known, _DEEPEST)
    return _deeper(known) if short and known.pace < 0.3 else _more_lines(known)


def _can_deepen(known: Knowledge, deepest: int) -> bool:
    problem, probe = known.problem, known.probe
    if not problem.continuous and probe.lines.size >= problem.size:
        return False
    return useful_bins(probe.lines) < 0.75 * max(deepest, known.goal.k or 0)


def _deeper(known: Knowledge) -> Wish:
    """A probe four times as long, or one that leaves a fifth of its bins empty under k modes."""
    bins = useful_bins(known.probe.lines)
    return Wish(max(4 * bins, min(int(0.6 * (known.goal.k or 0)), 16 * bins)), bins * 3 // 2)


def _more_lines(known: Knowledge) -> Wish:
    """Several probes, which together add 60% to those so far."""
    probed = sum(useful_bins(probe.lines) for probe in known.evidence.probes)
    bins = int(max(0.6 * probed, 2000) / _TAIL_LINES)
    return Wish(bins, max(FIRST_PROBE, bins // 8), _TAIL_LINES)
