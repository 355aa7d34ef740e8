"""The method's constants, shared by both engines. All apply to scaled data."""

# Convexity, on every route: Q passes if it is positive definite once its diagonal is raised by this
# share of the largest eigenvalue, with Q scaled to a unit diagonal.
CONVEXITY_MARGIN = 4e-6
# A row of Q with no entry above this share of Q's largest is a rounded zero.
NOISE_ROW, NOISE_ROW_SINGLE = 2.0**-42, 1e-7
POWER_STEPS = 8

PRACTICALLY_INFINITE = 1e9  # a larger limit says nothing of the size of the others
NEGLIGIBLE_BOUND = 1e-12  # nor does one below this share of the largest
ROUNDED_ZERO = 1e-13  # a row's limit below this share of the typical one proves no conflict
TINY = 1e-290  # keeps 0 / 0 at 0

# The finish. Its errors are relative to each entry's own terms, plus a floor for noise.
SIGNIFICANT = 2.0**-46  # a violation or a wrong sign above this moves an index
EXACT = 1e-13  # an equation counts as met up to here
REFINEMENTS = 5
GOAL = 1e-9  # a larger `tol` is accepted only once the finish has had its chances
VANISHING = 1e-12  # a slack or multiplier below this is zero
WEAK = 1e-9  # and one below this flags the member as degenerate
CANCELLED = 1e-12  # a solution this small beside the step that made it is zero
CANCELLING = 1e-13  # multipliers that cancel to this share of themselves are started again at zero
GUESS_PATIENCE = 2  # rounds without progress that the finish allows after a first guess
ADMM_PATIENCE = 1
FEW_UNMET = 3  # beyond these and the patience, single exchanges cost more than another stage

# The certificate, where entries of very different sizes must each be right.
CLEANING = (1e-14, 1e-11)  # shares of the largest entry, below which one is tried as zero
NOISE = 4e-16  # of its terms: a residual that refinement leaves alone
VANISHED = 1e-4  # an entry that a refinement shrinks to this share of itself is tried as zero
SHARPENINGS = 8
VISIBLE = 1e7  # terms above this multiple of the data excuse no more, if they could be anything
VISIBLE_COARSE = 1e3  # the same, in units of the rounding of a float32 Q
DWARFED = 1e-8  # a limit below this share of its row's terms may hide a conflict

# Rank. A pivot or a distance is first taken for rounding, and as real if that leaves an equation
# unmet.
SAFE_PIVOT, SAFE_PIVOT_SINGLE = 1e-9, 1e-4  # below this relative pivot, rank is decided by pivoting
DEPENDENT, DEPENDENT_SINGLE = 1e-7, 3e-6  # the distance of a unit row from the span of the others
SURELY_DEPENDENT = 1e-12
FLAT, FLAT_SINGLE = 1e-13, 4.8e-7  # a pivot at a unit diagonal, over the largest row sum
SURELY_FLAT = 2e-15
INEQUALITY_LENGTH = 0.125  # so that pivoting keeps an equality before an inequality that repeats it
BALANCING_PASSES = 3
MOST_BALANCING = 1e12  # a column of the active rows that needs more is a rounded zero

# Rounded data. What dependent rows or flat directions leave unmet may be put down to rounding up to
# this share of the terms, but never beyond a DOUBT of the limits or the costs themselves.
SINGLE_ROUNDING = 2.4e-7
DOUBT, DOUBT_SINGLE = 1e-4, 1e-2
PROJECTIONS = 3
STRAY = 1e-13  # entries of a mix or a ray below this share of its largest are noise
INVOLVED = 1e-5  # and those below this may be the data's rounding

# Costs that stand this far above all others, such as masked logits, would swamp the rest. While
# the active set is sought they are cut down to a multiple of the others.
OVERWHELMING = 1e6
SOFTENED = 100.0

LEAST_ROUNDNESS = 0.1  # sweeps are slow to settle on a Q that is less round than this

# Scaling. Units are wild if more than a share of the entries lie far below their rows' largest.
WILD_SHARE, WILD_RATIO = 0.25, 2.0**-7
CENTRING_PASSES = 30
PLAIN_PASSES = 10  # after these, an entry further than OUTLIER from the centre pulls no harder
OUTLIER = 2.0  # as a natural logarithm
EQUILIBRATION_PASSES = 6

# ADMM.
# The first rho is this share of the geometric mean of Q's eigenvalues, or of |p| / |z| if more.
FIRST_RHO = 0.5
SLOPE_SHARE = 0.1
ASSUMED_ROUNDNESS = 0.2  # that mean over the diagonal's, if no convexity test has measured it
RHO_CHANGE = 100.0  # the most that rho moves between rounds
ADMM_ROUNDS = 4
ADMM_STEPS = 30
ADMM_CALM = 4  # round r ends after r times this many steps that leave the active set alone
RELAXATION = 1.6
EQUALITY_WEIGHT = 1e3
UNBOUNDED_WEIGHT = 1e-6
ANDERSON_MEMORY = 5
ANDERSON_REGULARISATION = 1e-8

# The method of multipliers. Penalties are multiples of |dual| / |z|.
MULTIPLIER_ROUNDS = 60
NEWTON_STEPS = 40
FIRST_PENALTY = 10.0
FIRST_PROXIMITY = 1e-3
TIGHTENING = 5.0  # each round multiplies the penalty, and divides the proximity, by this
MOST_TIGHTNESS = 1e4  # beyond this rounding spoils the steps, so the two are traded instead
POLISH_TIGHTNESS = 1e3  # where that starts after the fallback
UNIT_RANGE = 1e4  # how far |dual| / |z| may stray from the typical curvature
LINE_SEARCH_STEPS = 60
LINE_SEARCH_TOL = 1e-10
EASY_ROUNDS = 3  # after these, each round gives the finish more patience
MOST_PATIENCE = 12
STRICT_ROUNDS = 10  # after these, the finish accepts what merely meets `tol`
CHANGE_NOISE = 1e-9  # entries of a round's change below this share of its largest are noise
