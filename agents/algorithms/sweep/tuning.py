"""Every constant of the sweep, with its reason. Those without a unit are in the feeder's own."""

from typing import NamedTuple

# ---- When a solve has ended

# The error that ends a solve is this share of the run's tolerance, kept within a range.
TOLERANCE_SHARE, LOOSEST_TOL, TIGHTEST_TOL = 0.1, 1e-4, 1e-8
# Voltages this near to the power flow have settled, and a smaller breach of a limit is none.
SETTLED_DRIFT_SQ = 1e-7
FEASIBLE_SQ = 1e-7
# No attempt comes back from so large an error.
HOPELESS_ERROR = 1e30
# The rounding error of a sum, as a share of its terms.
ROUNDING = 1e-14

# ---- The feeder's own units

# The usual distance of a squared voltage from its limit.
LIMIT_GAP_SQ = 0.1
# A breach of this size costs the whole stake, so the least violation comes before the least loss.
DECISIVE_BREACH_SQ = 1e-8
# Within this range a sum can be divided by any other.
LEAST_SUM, GREATEST_SUM = 1e-60, 1e60
# A range narrower than this share of its ends is one point, with no room for a barrier.
NARROWEST_RANGE = 1e-7

# ---- One line

# Where more loss would pay, as under an upper limit, this share of 2r stands in for w.
LEAST_CURVATURE = 0.01
# An early step can be wild, and the next one must still start from a voltage that makes sense.
LONGEST_V_STEP, HIGHEST_V_SQ = 0.25, 4.0
# From a lower voltage, Newton's method could reach the power flow's unstable solution.
LOWEST_WARM_V_SQ = 0.4

# ---- The full step: boxes

# The slopes of a free inverter and of a binding limit. Finite ones keep every pivot finite.
STEEPEST_INVERTER = 1e11
STEEPEST_LIMIT = 1e13
# Limits give way at first in a warm start, so that neighbours which both bind do not fight.
FIRST_LIMIT_SLOPE, LIMIT_SLOPE_GROWTH = 1e5, 3.0
# With less curvature than this, the objective counts as flat.
FLAT = 1e-8
# A breach of a limit that counts as an error of 1.
BREACH_UNIT_SQ = 1e-4
# A step of less than this share of the distance to a bound is taken as it is.
SHORT_STEP = 0.3
# One wild step may change that distance by no more than this factor.
MOST_GROWTH = 1e4

# ---- The full step: the barrier

# It only keeps μ from reaching zero, which means sharp boxes.
LEAST_BARRIER = 1e-24
# Under so small a barrier each box has found its side, and sharp steps follow new data better.
DECIDED_BARRIER = 1e-9
# Warm steps that make a breach this much worse have chosen bounds that contradict each other.
WILD_BREACH_SQ = 0.1
# Warm steps find the ends of a stretch of buses at a limit a few buses at a time. That takes too
# long after so large a new breach, or if the error is still so large after so many trips.
FAR_BREACH_SQ = 0.01
FAR_ERROR, FAR_TRIPS = 0.1, 7
# The barrier that then takes over. Under a smaller one the boxes have too little room to move.
SOFT_BARRIER = 2e-3
# The more boxes there are, the likelier it is that a quick fall of μ throws one off its curve. So
# past this many buses the least factor grows, by a power that was fitted on random trees.
SMALL_FEEDER_BUSES, CAUTION_POWER = 100, 0.28


class Stage(NamedTuple):
    """One attempt at the optimum with full steps.

    Each trip μ goes to `gap_share` of the duality gap per stake, but changes by a factor of at
    least `least_factor` and at most `most_factor`. It may rise, so that boxes which were thrown
    far off their curves get the room to return.
    """

    name: str
    trips: int
    gap_share: float = 0.0
    least_factor: float = 0.0
    most_factor: float = 0.0


# Each is tried when the one before it has stalled.
WARM = Stage("warm", 11)
SOFTENED = Stage("softened", 20, gap_share=0.001, least_factor=0.05, most_factor=10.0)
BRISK = SOFTENED._replace(name="brisk", trips=50, least_factor=0.08)
GENTLE = Stage("gentle", 120, gap_share=0.02, least_factor=0.4, most_factor=0.8)
LINEAR = BRISK._replace(name="linear")

# ---- The common step: the start

# An inverter starts at this share of its real power, far from both bounds.
FIRST_OUTPUT = 0.5
# This share of what may be curtailed counts towards the stake, as is usual at an optimum.
CURTAILED_SHARE = 0.1
# An inverter has about four bounds, which together weigh as much as its share of the stake.
BOUND_SHARE = 0.25
# A breach of the first size costs the whole stake, until the limits are shown to be out of reach.
# Prices that stand at so high a ceiling drown the loss in rounding, so then the second size does.
COSTLY_BREACH, COSTLY_SHOWN_BREACH = 1e-7, 1e-4
# While a warm start can take less of its first step than this, its barrier grows, up to the widest.
ROOMY_LENGTH, WARM_BARRIER_GROWTH, WIDEST_WARM_BARRIER = 0.5, 30.0, 0.02

# ---- The common step: each step

# A step stops just short of the nearest bound.
SHARE_OF_ROOM = 0.99
# Steps shorter than this mean that the limits are out of reach, or that the start was poor.
JAMMED_LENGTH = 0.03
# Damping grows quickly, since each try costs a trip. After that it serves as a trust region.
FIRST_DAMPING, DAMPING_GROWTH = 1e-3, 4.0
DAMPING_AFTER_LONG_STEP, DAMPING_AFTER_SHORT_STEP = 1.0 / 3.0, 2.0
# A crawl along a flat valley opens the gap again and again. Each time that it has closed, the least
# damping grows by this factor, and so the crawl ends.
LEAST_DAMPING_GROWTH = 2.0
# While damped steps still go downhill, μ stays at this share of the slope, or grows towards it by
# at most this factor. Under a smaller barrier each bound that is met would cost several steps.
BARRIER_PER_SLOPE, MOST_CENTRING = 0.2, 10.0
# A flat optimum makes an inverter's answer endless, and a binding limit its stiffness. These keep
# the product of the two within the digits of a float. They do not move the optimum.
LEAST_DAMPING, LEAST_SLACK = 4e-7, 1e-8

# ---- The common step: the end

# Under the first barrier, settled setpoints are the optimum. Under the second, any setpoints are.
SETTLED_BARRIER, FLAT_BARRIER = 1e-7, 1e-10
# After so many steps under the first, rounding bars the way to the second. The least damping then
# grows with each step, and the first is enough.
LINGERING_STEPS = 30
# A smaller one would only lose digits.
LAST_BARRIER = 0.3 * FLAT_BARRIER
# Curtailment under this share of the rating is what the barrier left, and is reported as none.
NO_CURTAILMENT = 1e-6
# An inverter that is this share of its rating below the real power that its kvar needs, is at it.
AT_THRESHOLD = 1e-4
# A breach shows that the limits are out of reach once it is this many times what could explain it.
SHOWN_FACTOR = 3.0


class Attempt(NamedTuple):
    """One attempt at the optimum with common steps."""

    barrier: float  # the first μ
    least_centring: float  # μ falls by no more than this factor in a step
    trips: int
    short_steps: int  # so many jammed steps in a row end it
    warm: bool = False
    # Start with every limit's price near the ceiling, from where limits can stay broken.
    # `barrier` is then each limit's breach.
    breaks_limits: bool = False
    costly_breach: float = COSTLY_BREACH
    # Solve LinDistFlow with the lower voltage limits alone.
    linear: bool = False
    # End as soon as the limits are shown to be out of reach, whatever the loss.
    ends_when_shown: bool = False
    # End at `ROUGH_BARRIER`, whether or not the limits hold.
    is_rough: bool = False


# Each is tried when the one before it has stalled. A slower fall of μ gives the setpoints time to
# find their way where the problem is not convex.
ATTEMPTS = (
    Attempt(1e-5, 0.02, trips=60, short_steps=2, warm=True),
    Attempt(1.0, 0.02, trips=600, short_steps=3),
    Attempt(0.05, 0.02, trips=600, short_steps=10, breaks_limits=True),
    Attempt(0.05, 0.5, trips=1000, short_steps=20, breaks_limits=True),
    # The feeder may have no operating point at all. Losses only lower the voltages, so lower limits
    # that LinDistFlow cannot meet are out of reach.
    Attempt(0.05, 0.02, trips=200, short_steps=10, breaks_limits=True, linear=True),
)
# Once the limits are out of reach, this finds the least objective among the least violations.
COMPROMISE = Attempt(
    0.05, 0.02, trips=300, short_steps=5, breaks_limits=True, costly_breach=COSTLY_SHOWN_BREACH
)

# ---- The search for positions

# Its solves need only rank the choices. A limit that costs more than this to hold counts as broken.
ROUGH_BARRIER, ROUGH_MISMATCH_PU, ROUGH_BREACH = 1e-5, 1e-6, 1e-4
ROUGH_ATTEMPTS = tuple(
    each._replace(costly_breach=ROUGH_BREACH, is_rough=True, ends_when_shown=True, trips=trips)
    for each, trips in zip(ATTEMPTS, (60, 200, 300), strict=False)
)
# A smaller breach, in squared per-unit voltage, is what such a solve leaves of a binding limit.
ROUGH_FEASIBLE_SQ = 1e-6
# A level this near to a position's is that position, in steps.
WHOLE_STEP = 0.01
# A choice that can save less than this share of the loss is not tried.
LEAST_SAVING = 0.003
# The search ends after this many solves, and so many more for each stepper.
MOST_SOLVES, MOST_SOLVES_PER_STEPPER = 20, 6


def tolerance(run_tol: float) -> float:
    return TOLERANCE_SHARE * max(min(run_tol, LOOSEST_TOL), TIGHTEST_TOL)


def usable(total: float) -> bool:
    return LEAST_SUM < total < GREATEST_SUM


def has_room(low: float, high: float) -> bool:
    return usable(high - low) and high - low > NARROWEST_RANGE * max(high, -low)
