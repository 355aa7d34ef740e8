"""The method's constants, shared by both engines. All apply to scaled data."""

# Convexity: Q passes if it is positive definite once its diagonal is raised by these shares.
CONVEXITY_MARGIN = 4e-6  # of the largest eigenvalue, with Q scaled to a unit diagonal
CONVEXITY_FLOOR = 2e-9  # of the largest diagonal entry, which lets zero entries round to negative
CONVEXITY_FLOOR_SINGLE = 2e-7
POWER_STEPS = 8

# Residuals: each is divided by the size of its own terms, plus these allowances.
NORM_SHARE = 1e-3  # of the largest term of any row, for rows whose own terms all vanish
NORM_SHARE_SINGLE = 0.1  # for constraints, which float32 data meet only as well as they round
ROUNDING_SHARE = 1e-6  # of a bound on |Q||z|, whose rounding no solver escapes
ROUNDING_SHARE_SINGLE = 0.3
ROUNDING_CAP = 300.0  # times |Qz| + |p|, so that a runaway z or dual cannot excuse its own error
REACH = 10.0  # z within this multiple of the constraint data is not a runaway
PRACTICALLY_INFINITE = 1e15
NEGLIGIBLE_BOUND = 1e-12  # a bound below this share of the largest is a rounded zero
TINY = 1e-290  # keeps 0 / 0 at 0

# The finish.
SIGNIFICANT = 1e-10  # a relative violation above this moves an index, whatever `tol` allows
EXACT = 1e-13  # refinement stops here
REFINEMENTS = 4
WEAK = 1e-9  # a relative slack or multiplier below this flags the member as degenerate
CANCELLED = 1e-12  # a solution this small beside the step that made it is zero
CANCELLING = 1e-11  # multipliers that cancel to this share of themselves are started again at zero
SAFE_PIVOT = 1e-9  # below this relative pivot, rank is decided by pivoting
FLAT = 1e-12  # the relative pivot of a direction without curvature
DEPENDENT = 1e-7  # the distance of a dependent unit row from the span of the others
# In float32 data, pivots and distances below these are first taken for rounding, and as real only
# if that leaves an equation unmet.
SAFE_PIVOT_SINGLE = 1e-4
FLAT_SINGLE = 3e-6
DEPENDENT_SINGLE = 3e-6
INEQUALITY_LENGTH = 0.125  # so that pivoting keeps an equality before an inequality that repeats it
GUESS_PATIENCE = 2  # rounds without progress that the finish allows after a first guess
ADMM_PATIENCE = 1

# Costs that stand this far above all others, such as masked logits, would swamp the rest. While
# the active set is sought they are cut down to a multiple of the others.
OVERWHELMING = 1e6
SOFTENED = 100.0

LEAST_ROUNDNESS = 0.1  # sweeps are slow to settle on a Q that is less round than this

# ADMM.
EQUILIBRATION_PASSES = 6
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

# Certificates.
CERTIFICATE_NOISE = 1e-9  # entries of a direction below this share of its largest are rounding
CERTIFICATE_RADIUS = 1e7  # infeasibility is proved out to this multiple of the data's size
RAY_SLOPE = 1e-6  # a ray must fall, and may drift or curve, by these shares of their terms
RAY_DRIFT = 1e-11
RAY_CURVATURE = 1e-15
