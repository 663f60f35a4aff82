"""The rounds that the search could take next, each with its price.

A price is the samples that a round commits the search to, over the chance that they help. A round
is listed only if the goal could still gain from it, so the search ends when none is.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsfft.sampling.draws import is_universal, useful_bins
from dsfft.sampling.shifts import Digits, digits
from dsfft.sampling.subgroups import group_of
from dsfft.sampling.syndromes import CodedLattice, Syndromes, syndromes
from dsfft.solvers.lattice import tuning
from dsfft.solvers.lattice.recovery import Recovery
from dsfft.solvers.lattice.sizing import fewest_bins, roomy_bins, size_lattices
from dsfft.solvers.lattice.survey import Floor


class Option(NamedTuple):
    """A round of `lattices` lattices of `bins` bins, which a tight budget may shorten to `least`.

    Attributes:
        samples: those of the round, and for shifted lattices of the rounds that must follow it.
        chance: that they help.
        code, radix: the shifts, if there are any.
    """

    bins: int
    least: int
    lattices: int
    samples: float
    chance: float = 1.0
    code: Digits | Syndromes | None = None
    radix: float = 0.0

    @property
    def price(self) -> float:
        return self.samples / self.chance


def unshifted(bins: int, least: int, lattices: int = 1, chance: float = 1.0) -> Option:
    return Option(bins, least, lattices, bins * lattices, chance)


def required(known: Recovery, cheap: bool) -> Option | None:
    """The unshifted lattice that must come first, as none so far can be believed."""
    state, seen, k = known.state, known.seen, known.goal.k
    if not known.residuals.unshifted:
        # Cheap samples buy a count of up to k modes, or 500, in one round.
        bins = min(2 * k + tuning.FIRST_BINS, 2**12) if k else 8 * tuning.FIRST_BINS
        return unshifted(bins if cheap else tuning.FIRST_BINS, 2)
    bins = useful_bins(lattice := known.widest.lattice)
    if state.latest.surprised:
        return unshifted(2 * bins, bins)
    doubt = state.stalls or state.surprises or (state.universal and not seen.clean)
    if doubt and not is_universal(known.problem, lattice):
        bins = min(bins, 8 * len(seen.peaks) + tuning.FIRST_BINS) if seen.clean else bins
        return unshifted(bins, bins // 2)
    return None


def options(known: Recovery, cheap: bool, low_order: bool) -> list[Option]:
    """The rounds that could help, cheapest first."""
    targets = _targets(known)
    listed = [*_shifted(known, targets, cheap, low_order)] if len(targets) else []
    listed += _longer(known, decoding=bool(listed))
    listed += _pursuit(known, decoding=bool(len(targets)))
    return sorted(listed, key=lambda option: option.price)


def speculation(known: Recovery) -> Option | None:
    """Shifted lattices for the first round, on the bet that there are k modes and no noise.

    Where samples are cheap this saves the time of two rounds, and a lost bet costs little.
    """
    problem, k = known.problem, known.goal.k
    if known.residuals.all or k is None or known.goal.noise or not _is_small(known, k):
        return None
    code, bins = digits(problem.shape, problem.continuous), roomy_bins(k)
    sizing = size_lattices(problem, code, k, known.level / 10 * math.sqrt(k), bins)
    return Option(bins, bins, 3, sizing.samples, 1.0, code, sizing.radix)


def has_given_up(known: Recovery) -> bool:
    """Whether shifts have stalled too often for chance, on each kind of lattice that a grid has."""
    state, problem = known.state, known.problem
    moduli = 0 if problem.continuous else len(group_of(problem.shape).moduli)
    patience = 2 * moduli + 3 if moduli else 1
    if known.seen.clean:  # an exact fit is worth two laps of the last resort in `drawing`
        patience = max(patience + 1, moduli + 6 * (not problem.continuous))
    return state.stalls > patience and state.odds > tuning.STALL_ODDS


def _faintest(known: Recovery) -> float:
    """The smallest magnitude that counts as above the noise: any, if the floor is not noise."""
    seen, sizes = known.seen, np.abs(known.registry.coefficients)
    if seen.floor in (Floor.ROUNDING, Floor.MODES):
        return 0.0
    faintest = math.sqrt(seen.variance) * tuning.FAINTEST / (2 if known.goal.k else 1)
    return min(faintest, sizes.max() / 4) if len(sizes) else faintest / 2


def _targets(known: Recovery) -> np.ndarray:
    """The ascending magnitudes of the peaks that are worth shifts."""
    seen, (kth, error) = known.seen, known.cut()
    if has_given_up(known):
        return seen.peaks[:0]
    # A bin's magnitude is a mode's only roughly.
    bar = 0.7 * kth if kth or not len(known.registry) else _faintest(known)
    if kth and known.compressible and not seen.clean:
        # Modes beyond the band pile up in bins and never decode.
        bar = math.sqrt(kth**2 + tuning.LEAST_GAIN * error)
    elif seen.clean and len(seen.peaks) <= len(known.registry) // 8:
        bar = 0.0  # so few may be errors in the k modes, and cost little
    if len(seen.peaks):  # far fainter peaks may be the errors that the strong ones cause
        bar = max(bar, 1e-8 * seen.peaks[-1])
    if len(targets := seen.peaks[seen.peaks > bar]):
        return targets
    return (leftovers := known.leftovers())[leftovers > bar]


def _shifted(known: Recovery, targets: np.ndarray, cheap: bool, hint: bool) -> Iterator[Option]:
    """Shifted lattices for the peaks of these ascending magnitudes, with each code in reach."""
    seen, stalls = known.seen, known.state.stalls
    missing = max(1.0, seen.missing)
    if stalls or not len(seen.peaks):
        missing = max(missing, 2.0 * len(known.leftovers()))
    # The mean of a few zerotons may be far too low.
    variance = seen.variance * (1 + 8 / seen.zerotons)
    tasks = [(targets, missing, variance, tuning.HEAP_CHANCE if seen.floor is Floor.MODES else 1.0)]
    if not seen.explained and len(top := targets[targets > targets[-1] / 4]) < len(targets):
        # Or the top alone, with all else as noise. The rest may be its neighbours or side lobes.
        rest = max(variance, seen.power - top @ top)
        tasks.append((top, len(top) * missing / len(seen.peaks), rest, tuning.HEAP_CHANCE))
    for code, suits, risk in _codes(known, cheap, hint):
        for peaks, modes, noise, chance in tasks:
            option = _sized(known, code, peaks, modes, noise, cheap)
            if option.bins * code.copies(option.radix) <= risk:
                yield option._replace(chance=chance * suits / 2**stalls)


def _codes(
    known: Recovery, cheap: bool, hint: bool
) -> Iterator[tuple[Digits | Syndromes, float, float]]:
    """Each code, the chance that it suits the modes, and the samples that may be risked on it."""
    problem, outgrown = known.problem, known.state.outgrown
    yield digits(problem.shape, problem.continuous), 1.0, math.inf
    if cheap or problem.dim < tuning.CODED_AXES:
        return
    latest = known.registry.frequencies[-tuning.MOST_ORDERS :]
    highest = int(np.count_nonzero(latest, axis=1).max(initial=0))
    order = max(tuning.FIRST_ORDER, 2 * outgrown, highest)
    if 2 * order < problem.dim and (code := syndromes(problem.shape, problem.continuous, order)):
        # Each doubling of the order halves the hope that it is the last.
        chance = tuning.FIRST_ORDER / max(tuning.FIRST_ORDER, outgrown)
        tried = any(isinstance(one.lattice, CodedLattice) for one in known.residuals.shifted)
        # A first try that has met only multitons has not tested the order yet.
        hopeful = hint or highest or (tried and not outgrown)
        yield code, chance, math.inf if hopeful else tuning.CODED_RISK * (not outgrown)


def _sized(
    known: Recovery,
    code: Digits | Syndromes,
    targets: np.ndarray,
    missing: float,
    variance: float,
    cheap: bool,
) -> Option:
    seen, stalls = known.seen, known.state.stalls
    weakest = targets.item(int(tuning.WEAK_SHARE * len(targets)))
    if seen.clean and weakest < 0.9 * targets[int(2 * tuning.WEAK_SHARE * len(targets))]:
        weakest /= 1.5  # the magnitudes vary, so some modes are weaker still
    weakest /= (tuning.EXACT_CAUTION if seen.clean else tuning.NOISY_CAUTION) ** min(stalls, 3)
    cheap = cheap and _is_small(known, missing)
    bins = roomy_bins(missing) if cheap else fewest_bins(missing)
    bins = math.ceil(bins * min(tuning.STALL_GROWTH**stalls, 8))
    sizing = size_lattices(known.problem, code, missing, math.sqrt(variance) / weakest, bins)
    # One crowded lattice alone peels next to nothing, so the first two go together. A coded one
    # goes alone, as it also tests the order.
    crowded = sizing.bins < 0.7 * missing and not known.residuals.shifted
    lattices = 1 + (crowded and isinstance(code, Digits))
    if cheap:
        lattices = 3 if seen.clean and missing > 4 else 2
    least = fewest_bins(missing / 3) if seen.clean else sizing.bins
    return Option(sizing.bins, least, lattices, sizing.samples, 1.0, code, sizing.radix)


def _longer(known: Recovery, decoding: bool) -> Iterator[Option]:
    """One longer lattice, which counts the modes better and may show fainter ones."""
    seen, k, lattice = known.seen, known.goal.k or 0, known.widest.lattice
    bins, most = useful_bins(lattice), tuning.MOST_BINS
    if seen.clean:
        wanted = decoding and seen.zerotons < tuning.ENOUGH_ZEROTONS
    elif decoding:
        wanted = True
    elif kth := known.cut()[0]:
        wanted, most = _is_rough(known) or seen.threshold > 0.75 * kth, 4 * most
        wanted &= not known.compressible
    else:
        most //= 16 if known.readings.jumps else 1
        # Nothing tells noise from a crowd of modes, but that the crowd thins out.
        crowd = seen.floor is Floor.UNKNOWN and bins < 0.75 * max(
            k, most // 4 if len(known.registry) else most
        )
        wanted = crowd or seen.threshold > _faintest(known)
    whole = not known.problem.continuous and lattice.size >= known.problem.size
    if not wanted or whole or bins >= 0.75 * max(most, k):
        return
    if seen.clean:
        yield unshifted(2 * bins, bins, chance=tuning.COUNT_CHANCE / 2)
        return
    # A fifth of 0.6·k bins are zerotons under k modes.
    longer = max(tuning.GROWTH * bins, min(int(0.6 * k), tuning.GROWTH**2 * bins))
    sure = seen.explained and not known.state.stalls
    yield unshifted(
        longer, bins * 3 // 2, chance=tuning.COUNT_CHANCE if sure else tuning.FLOOR_CHANCE
    )


def _pursuit(known: Recovery, decoding: bool) -> Iterator[Option]:
    """Several lattices, on which the neighbours of the known modes are tested."""
    seen, state, lattices = known.seen, known.state, [b.lattice for b in known.residuals.unshifted]
    if seen.explained or not known.tails:
        return
    if (kth := known.cut()[0]) and not decoding:
        unsettled = tuning.SETTLED_RANK * seen.variance / sum(x.averaging for x in lattices)
        wanted = known.compressible and (_is_rough(known) or unsettled > kth**2)
    elif decoding and not state.pursued and len(lattices) > 2:
        wanted = True  # peaks over a floor that is not noise suggest a compressible spectrum
    else:
        wanted = state.idle < (2 if state.grown > 1 else 1) and (known.compressible or not decoding)
    if wanted:
        samples = tuning.PURSUIT_GROWTH * sum(map(useful_bins, lattices))
        bins = int(max(samples, tuning.PURSUIT_SAMPLES) / tuning.PURSUIT_LATTICES)
        chance = min(1.0, max(tuning.IDLE_CHANCE, 3 * state.latest.pace, not state.pursued))
        yield unshifted(bins, max(tuning.FIRST_BINS, bins // 8), tuning.PURSUIT_LATTICES, chance)


def _is_rough(known: Recovery) -> bool:
    """Whether noise in the k coefficients, k/samples of the floor, adds too much to the error."""
    seen, samples, share = known.seen, known.residuals.samples, tuning.NOISE_EXCESS
    if known.compressible:
        share = tuning.COMPRESSIBLE_EXCESS * min(1, samples / tuning.CHEAP_SAMPLES) ** 2
    error = known.cut()[1] + max(0.0, seen.variance - seen.power)
    return (known.goal.k or 0) * seen.variance / samples > share * error


def _is_small(known: Recovery, modes: float) -> bool:
    return modes * (known.problem.dim + 1) <= tuning.SMALL_ROUND
