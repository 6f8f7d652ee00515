"""Every threshold at which our estimator decides something, with its reason or its false-alarm rate.

An energy is counted in noise variances, so a difference of two is a logarithm of the likelihood. A cell is the frame's
resolution in a parameter. The steps of grids and the limits of iterations are named beside their code.
"""

import numpy as np
from scipy.special import chdtri

# The one rule: an explanation must gain more than noise could give it.

FALSE_ALARM = 1e-4
"""How often noise alone may pass any one of the estimator's tests. The search for a moving user counts its grid and not
the `TRIES_PER_CELL`, so it detects a path in about one of a thousand frames that have none."""


def threshold(n_cells: float) -> float:
    """The energy, over the noise's variance, that the best of so many independent tries reaches at that rate."""
    return float(np.log(max(n_cells, 1.0) / FALSE_ALARM))


TRIES_PER_CELL = 4.6
"""A fit that moves freely has sqrt(pi u / 3) tries in each cell of each parameter, at a threshold u of about 20."""
SIMPLER_BY = 4.5
"""The lead that a simpler model needs over a truer one, and the best direction over all its rivals together. Noise
gives one wrong candidate such a lead with a chance of at most Q(sqrt(2 x 4.5)) = 0.13 %, however alike the two are."""
CLEARLY = 3 * SIMPLER_BY
"""A lead that leaves no doubt: noise gives it once in ten million frames."""
NEGLIGIBLE = 0.3
"""A gain that decides nothing, so that a fit may stop."""
CONVERGED = 0.1
"""The share of the noise's variance, or of a price, to which a fit is finished. It is then half a deviation off."""
NEARBY_PRICE = threshold(10)
"""What a path must gain that may lie anywhere within a few cells."""
IMPLAUSIBLE = threshold(1)
"""The most that it counts against a fit that no real user suits it: a wrong fact must not hide a clear path."""
FAST_SHARE = 1e-3
"""The chance given to a user whose two paths differ in speed by more than `PLAUSIBLE_SPEEDS`."""
PLAUSIBLE_SPEEDS = 1.5
"""In top speeds. Two would take a user who runs straight from the BS to the surface."""

# Which path is the line of sight.

SIDELOBE = 0.06
"""A peak with less of the highest one's power may be its first sidelobe, which has 4.7 %."""
EARLIER_PEAK = 2.5 * SIDELOBE
"""Of the highest peak's power: well above its sidelobes, so an earlier peak with so much is a path."""
WEAKEST_FIRST = ((0.01, 0.3), (0.15, 1.5))
"""The least share of the strongest path's energy that a line of sight may have, if it leads by so many cells: 20 dB
down for the direct one, and above a later path's first sidelobe for the reflected one."""
WEAKEST_CLOSE = 0.25
"""The share that it needs if it leads by less. A flaw of the model shows as weaker paths beside a strong one."""

# The search over directions.

RIVAL_REACH = SIMPLER_BY + IMPLAUSIBLE
"""A lobe that fits worse than the best by more is no rival, whatever the geometry says."""
SAME_LOBE_CELLS = 0.5
"""Fits that end closer than this are one lobe, since two peaks lie at least a cell apart."""
SAME_START_CELLS = 0.3
"""A start so close to where a fit has ended would end there too."""
GRID_LOSS = 0.7
"""The least share of its amplitude that a peak keeps between the points of a grid. Lower peaks cannot win."""
LOBE_BUDGET, MIN_LOBES = 400, 3
"""A grid's peaks are fitted up to this budget over the number of beams: the fewer beams, the more peaks look alike."""
N_LISTED = 24
"""So few directions and speeds are all seen on the grid. Any more count by the chance that one of them fits."""
FEASIBLE = 3.0
"""The standard deviations by which a start may miss what is known."""
SEARCH_SNR = 100.0
"""A first fit sets free only what could move the path by a tenth of a cell, which shows at this energy."""
NEAR_CELLS, VERY_NEAR_CELLS = 0.5, 1.0
"""At these curvatures a plane wave misses about a fifth of a path's energy, and over half of it."""
NEAR_PER_M = 0.5
"""The curvature for which a search asks whether the frame is long enough to show a turn: that of a user at 2 m."""
MOSTLY_EXPLAINED = 0.3
"""A path that leaves less than this share of its energy is real. Walls leave about so much beside it."""
DIFFUSE_EXPLAINED = 0.5
"""Random beams are so unlike that no other direction beats one that leaves less than this share."""
LOBE_MARGIN, SAME_LOBE_GAIN = 0.1, 0.01
"""Of a path's energy: what a start may lag behind the best fit and still be refined, and what a search gains that has
only found its guide again."""
HOPELESS_SHARE = 3.0
"""A path that leaves so many times its own energy is no line of sight, and no start for a better wavefront or a
better reference."""

# What a fit leaves.

NOISE_ERROR = 1.02
"""The noise level is itself measured, to about 2 %."""
WIDENING_ALARM = 0.01
"""How often noise alone may widen a covariance. Such a false alarm costs only a little width."""
LOOKS_FITTED, LEAST_LOOKS_LEFT = 3, 0.25
"""A fit takes up about three of the independent beams, for its gain and direction; of very few it leaves this share."""


def share_left(n_looks: float, n_blind_axes: int = 0) -> float:
    """How much of what the model lacks is still seen in the residual, after a fit to so many independent beams."""
    return max(1 - (LOOKS_FITTED - n_blind_axes) / n_looks, LEAST_LOOKS_LEFT)


# Echoes.

MAX_PATHS = (32, 6)
"""Of each kind. They bound the time; what is left widens the covariance."""
REACH_CELLS = (200, 3)
"""How far from the line of sight an echo is sought. One as strong would pull the direct path by under 0.002 cells
from further away. A reflected echo comes from another direction too, and so matters only nearby."""
ON_GRID_SHARE = 0.7
"""The share of its price that a direct echo must show on the grid. Once it is fitted, it gains more."""
TOGETHER_SHARE = 0.2
"""Peaks with this share of the highest are proposed with it, since even two sidelobes in phase have less."""
AHEAD_CELLS, ABREAST_CELLS = 0.3, 0.2
"""A weak peak so far ahead of the line of sight, or at its speed and so little behind, is a flaw of the fit."""
REFERENCE_FLOOR = 1e-6
"""A reference for each symbol is good to about 60 dB, so weaker echoes are its own errors."""
HIDING_NOISE = 1.2
"""If new echoes lower the measured noise by this factor, they had hidden weaker ones."""
CLEAR_ENERGY = 100.0
"""A path with so much has its speed to a twentieth of a cell, and may bound the speeds of others."""
CROWD_CELLS = 5.0
"""Echoes further behind hardly trade errors with the line of sight."""
MERGED_CELLS = 0.3
"""About as far apart as two rays can be and still pass for one."""
HIDDEN_ENERGY = 28.0
"""What the search for echoes by the surface lets pass beside each path that it finds: two that are just too weak to be
accepted. In drawn rooms it takes the coverage of the reflected path's delay and direction from 79 % to 92 %."""
SHARP_ENERGY = 3000.0
"""If each close echo gains far more than this, a further one would have shown too. In drawn rooms the direct delay's
error was up to 20 times its plain deviation below 10,000, and under twice above."""
HARMLESS_BEND = 1e-4
"""Of the path's energy: a response of 1 % in amplitude moves its delay by under a hundredth of a cell."""

# An unsteady radio.

REFERENCE_PRICE = 3.0
"""A reference has three numbers for each symbol. Each takes half a noise variance by chance, and must gain twice that.
Together they can take most of what echoes leave, so they must also gain three times what remains of that."""
SURE = 6.0
"""The standard deviations at which two speeds differ. Echoes make their errors far from Gaussian."""
NEARLY_ALL = 0.9
"""The share of a misfit, or of a limit, at which a fault of the radio is its cause."""
STEADY_PHASE_RAD = 0.7
"""Steps of phase that scatter by less are unwrapped wrongly in under one symbol of 100,000."""
DRIFT_ERROR = 0.2
"""The share by which a drift may differ from the phases' speed: twice the tenth to which a small one is measured."""
ROUGH_SUMS = 0.3
"""A radio's faults are as strong in the pairs' sums as in their differences, where reflected paths add to them."""
HARMLESS_BIAS_CELLS = 1e-4
"""By so much a rough speed may pull a delay: 0.1 mm at Table I."""
HARMLESS_TURN_RAD = 0.01
"""The rms phase by which a bench drifts although nothing has moved."""

# A standing user among echoes.

RIVAL_ENERGY = 0.5
"""Of the best lobe's: one that explains less leaves too much to win in any clutter."""
NEAR_ENERGY = 0.6
"""Likewise: two echoes that merge can outdo the line of sight by so much."""
CLUTTER_MARGIN = 2.0
"""The clutter's powers are fitted to the very frame that they judge, and a few rays are not Gaussian."""
PLANE_LEAVES = 0.25
"""Plane waves, which only a simulator gives, must leave less than this share of what the true wavefront leaves."""

# The verdict.

N_SPARE = 4
"""The spherical model measures the range twice, and the velocity up to thrice more than it must."""
MAX_DISAGREEMENT = float(chdtri(N_SPARE, FALSE_ALARM))
"""The chi-square between those that noise explains."""
GROSS_DISAGREEMENT = 4 * MAX_DISAGREEMENT
"""More than faulty elements cause."""
OSCILLATOR_PRICE, CLOCK_PRICE = float(chdtri(1, 10 * FALSE_ALARM)), float(chdtri(2, 0.01))
"""Of chi-square: what an undeclared offset gains by chance once in 1,000 frames, and a free clock once in 100."""
MAX_UNEXPLAINED = (0.01, 0.1)
"""The share of each line of sight's energy that may be left at its delay. The covariance answers for less."""
MAX_EXCUSED = 0.5
"""The most that echoes of the direct path add to the second share. Wrong profiles leave more."""
WRONG = 4.0
"""An error of so many times the expected one makes a reliable estimate confidently wrong."""
WRONG_CHI_SQUARE = 6.25
"""A position that far out must fit worse by this, or more than one estimate in 150 would be so wrong."""
APART = 3.0
"""The expected errors beyond which two solutions are two positions, and a vertical speed is not zero."""
MAX_RANGE_ERROR = 0.15
"""The largest expected error, as a share of the range. It is the same rule for a measurement of 1 / range."""
LINEAR_SHARE = 0.02
"""The geometry is linear over this share of the distance to the nearer of the BS and the surface."""
IN_LINE_CELLS = 0.1
"""An undetermined range is blamed on the geometry if the reflected path is so close to the latest that it can be."""
PATCH_CELLS, PATCH_ENERGY = 0.2, 1.1
"""Echoes so close to the reflected line of sight, with a tenth of its energy, are patches on a fit in a sidelobe."""
