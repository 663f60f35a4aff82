"""The constants of the lattice search.

Each has its derivation, or is marked "empirical": `scripts/calibrate` then shows what halving and
doubling it do to the samples of each family of signals.
"""

# Unshifted lattices.

#: The first has zerotons under some 60 modes, and costs as much as a validation.
FIRST_BINS = 31
#: The factor from one to a longer one, so that all before it add a third to its cost.
GROWTH = 4
#: This many bins still have zerotons under 250,000 modes. A larger k raises the limit.
MOST_BINS = 2**15
#: This many zerotons count the missing modes to about 10%.
ENOUGH_ZEROTONS = 40

# Peeling.

#: Bins per mode, over all lattices, at which peeling finishes (1.22 in the limit).
PEELING_BINS = 1.3
#: The share of the weakest peaks that are taken for modes which nearly cancel (empirical).
WEAK_SHARE = 0.15
#: What a stall divides the presumed magnitude by, under noise and without (empirical).
NOISY_CAUTION, EXACT_CAUTION = 1.5, 4.0
#: What a stall multiplies the bins by, up to 8 times in all (empirical).
STALL_GROWTH = 1.6
#: Two modes share one of p bins once in p times. Shifts are given up at these odds against that.
STALL_ODDS = 10**5
#: Where samples are cheap, modes × copies that are read in about the time of one more round.
SMALL_ROUND = 2048

# Coded shifts.

#: The order that is tried first. Few models have much in interactions of over three inputs.
FIRST_ORDER = 3
#: With fewer axes, coded shifts of that order are hardly fewer than those of digits.
CODED_AXES = 16
#: The orders of this many of the latest modes are looked at.
MOST_ORDERS = 256
#: Samples that coded shifts may risk with no sign of a low order: those that testing for one takes.
CODED_RISK = 2 * FIRST_BINS

# Pursuit.

#: The degrees of freedom of the Student's t that bins follow, unfound modes included (empirical).
FREEDOM = 4
#: A mode stays if it is as significant as the best of this many. One is added only as the best of
#: all candidates, so none flickers.
KEEP_TRIALS = 16
#: The lattices of a round of pursuit. An outlier then has under a quarter of a candidate's votes.
PURSUIT_LATTICES = 6
#: Such a round adds this share to the unshifted samples, and at least this many (empirical).
PURSUIT_GROWTH, PURSUIT_SAMPLES = 0.6, 2000
#: Pursuit starts over while it lowers the floor's power to this share (empirical).
LOWER_FLOOR = 0.6
#: A neighbour is accepted at about 40 times the variance of its estimate. Twice that magnitude
#: leaves the ranking about the k-th mode settled.
SETTLED_RANK = 160

# Prices: samples over the chance that they help (all empirical).

#: A longer lattice, if it can only count the modes better, and if it may also lower the floor.
COUNT_CHANCE, FLOOR_CHANCE = 1 / 16, 1 / 2
#: Shifts over a floor of modes, where peaks may be heaps of them.
HEAP_CHANCE = 1 / 4
#: Pursuit, after a round in which it found little.
IDLE_CHANCE = 0.4

# Stopping.

#: Without k, modes are sought down to this share of the noise of a sample. With k, to half of it.
FAINTEST = 1 / 8
#: The share of the error's power that noise in k coefficients may add, and under a compressible
#: spectrum, where it is held against the best k-term error.
NOISE_EXCESS, COMPRESSIBLE_EXCESS = 0.1, 0.01
#: Until a job has taken this many samples, another round is cheap and the latter share is less.
CHEAP_SAMPLES = 20_000
#: A share of the error's power that is not worth a shifted round.
LEAST_GAIN = 0.005
#: Without k, tol or max_samples, an endless spectrum is followed for this many samples.
ENDLESS_SAMPLES = 2**17
#: Fresh points that vouch for an exact fit. In a Latin hypercube they meet any 1/16 of an axis.
EXACT_POINTS = 32
