"""Every constant of the tuned method, with its reason. None depends on a problem's name or size.

Those of the steps and restarts were chosen by iteration counts over grids, plants and public programs.
"""

# The iteration

RELAXATION = 1.7
"""Nearly twice as fast as 1 where the iteration contracts. At 2 it would no longer be averaged."""
REGULARISATION = 1e-13
"""Of the preconditioner, relative to its diagonal. It lets rows repeat or contradict each other."""
TINY = 1e-60
"""Keeps a ratio of two zeros at 1."""

# Restarts

SUFFICIENT, NECESSARY = 0.25, 0.7
"""Restart when the residual |T(s) - s| has fallen to the first of these, or to the second and rises."""
NOISY = 2
"""Only rounding, which piles up along an anchored run, can make the residual grow by this."""
LONGEST_RUN = 0.125
"""The share of all iterations that may pass without a restart."""
CONTRACTION = 0.5
"""Over-relaxed steps go on while the residual falls by this between checks."""
PATIENCE, CURVED_PATIENCE = 5, 1.5
"""After they fail, they are tried again when the iterations have grown by this factor.

Curved limits make the iteration contract once their prices have grown, so it is then worth trying sooner.
"""
EARLIEST_STALL = 50
"""Before this iteration, slow progress says nothing."""
EARLIEST_LOSSY_STALL = 200
"""From here on, a lossy run whose error does not halve as its iterations double repeats its messages."""

# The primal weight ω

WEIGHT_RANGE = 1e13
"""How far ω may move from the typical cost, either way: nearly all that floating point can tell."""
LARGEST_BALANCE = 20.0
"""One restart heeds a ratio of dual to primal travel only up to this, since one run can mislead."""
PUSH_POWER, LARGEST_PUSH = 0.15, 10.0
"""Where travel says nothing, ω moves by this power of the ratio of the two residuals, up to this factor."""
INHERITED_RANGE = 1e-2, 1e4
"""Of a warm start's ω over the typical cost. Beyond this, it served only the last solve's end game."""
ROLLING_MEMORY = 0.5
"""The share of that ratio's logarithm that a step of a loop inherits. Taken whole, it drifts."""

# The primal step sizes

REFIT_AFTER, REFIT_SHARE = 20, 0.07
"""Steps are refitted, at a restart, once so many iterations have passed, and this share of all."""
SHORTEST, LONGEST, LONGEST_FITTED = 1e-14, 300.0, 1.3
"""Factors on the base step: the extremes, and the largest where the base itself adapts."""
LEAST_FREEDOM = 1e-6
"""The factor that a variable's step tends to while it rests firmly on a bound."""
USEFUL_STEP, LEAST_USEFUL = 1.5, 1e-3
"""A step far beyond 1 / curvature moves a variable no further, and only slows its rows."""
BASE_RANGE, BASE_GAIN, BASE_NOISE = 1e4, 0.9, 0.7
"""A base step follows this power of its ratio of travels, both raised by this share of the typical one."""
BLUR, BLURRED = 0.2, 300
"""Margins below this share of the typical travel count as noise. The share fades after so many iterations."""
DRIFT, SQUEEZE = 5, 1e-3
"""While prices travel so many times as far as variables, a refit cuts held variables' steps by up to this."""
OVERSHOOT = 10
"""It cuts them less if the prices would then go this many times as far as it takes to release one."""

# What the proof of convergence needs: the logarithms of all changes must have a finite sum

FULL_BALANCES = 500
"""After so many restarts, the changes of ω shrink as the inverse square of their count."""
FULL_REFITS, REFIT_FADING = 10_000, 0.25
"""After so many iterations, refits shrink by this power of the count, which grows geometrically in them."""

# Normalising the residuals

HEADROOM = 10
"""A size is this many times the reach, unless the scale is smaller."""
LENIENCE = 10
"""The worst slope of all may be off by so many tolerances of its own terms."""
PRICES_COUNTED = 10
"""The prices on a variable widen its tolerance only up to this many times its agent's own slopes."""
COSTLESS, CHEAPEST = 0.03, 100
"""A variable takes at least this share of the typical cost, which is at most so many of the least."""
QUIET = 1e-3
"""An agent at rest is measured against this share of the level of the agents around it."""
RESOLUTION = 1e-7
"""Of a number, the share below which a tolerance would be lost in its rounding."""
FARTHEST = 1e3
"""A displacement counts in the gap up to so many sizes. Beyond that it is an offset."""

# Certificates

EXACT = 1e-11
"""A sum that must be zero has to cancel to this share of its terms."""
SUSPICIOUS = 30
"""A drift is worth polishing if it rules out all solutions within this many times the iterate's size."""
FAR = 1e4
"""A curved set or a user's function is probed this many times the iterate's size away."""
FADED = 0.05
"""A candidate that polishing shrinks to this was no proof."""
PINNED = 1e-6
"""The factor on the step of a variable that polishing may not move."""
FIRST_ROLLING_SEARCH = 200
"""A step of a loop is nearly always feasible, so it looks for a certificate only from this iteration on."""
LEAST_SEARCH = 400
"""A search may take this many iterations, or as many as the solve has taken."""

# Condensing, in which f is the number of rows in a link's front

THIN = 2
"""If Σ f² is within so many times the entries of A, it costs nothing, and pays on a tree of any depth."""
DEEPEST = 12
"""Otherwise a sweep may take so many rounds, against two for an iteration with blocks."""
FREE_OPERATIONS, OPERATIONS_PER_ENTRY = 1e9, 2e4
"""Σ f³ may be this much, or so much for each entry of A: about what the saved iterations would cost."""
HUB = 2
"""All fronts of one agent may hold so many times the rows of the widest that one link may have."""
LATENCY_ALLOWANCE = 30
"""With latency, rounds take so much longer than operations that it may cost this much more."""

# Newton steps

LONG_STEP, CURVED_STEP = 1e3, 1e8
"""The long proximal step, in usual steps; for a curved cost, where length does no harm, in 1 / curvature."""
PULL = 1e-12
"""Of y towards its start, relative to the diagonal of S: just enough to outweigh the `REGULARISATION`."""
TRIALS, SHORTEST_TRIAL = 100, 1e-4 * PULL
"""The lengths of a line search. Where too many variables are held, only the pull bounds the direction."""
NEGLIGIBLE = 1e-9
"""Changes of piece that move x by no more than this share are rounding."""
BIAS_ALLOWED = 1.0
"""While the proximal term's slope exceeds so many tolerances of the prices, long steps go on unjudged."""
MOST_NEWTON_STEPS = 60
"""In one attempt, over all its long steps."""
NEWTON_PROGRESS = 0.5
"""A long step is kept, and another follows, if it brings the largest residual down to this share."""
NEARLY = 1e-1
"""The residual that a warm start is taken to have, where it has not been checked."""
DEAR_ENTRIES = 20_000
"""With more entries in A, the factorisations take longer than the iterations saved, unless links are slow."""
MOST_ATTEMPTS = 4
"""In one solve. Finitely many leave the proof of convergence as it is."""
FIRST_RETRY, BACK_OFF = 20, 3
"""After a failure, the next attempt waits for this many iterations, and this factor on those so far."""
FIRST_DELAY, DELAY_FADING, LONGEST_DELAY = 8, 0.8, 5000
"""Failures in a row put off the first attempt of later solves in the same way. That delay fades."""
