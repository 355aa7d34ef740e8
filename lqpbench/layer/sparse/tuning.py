"""The sparse route's constants. All apply to scaled data."""

TINY = 1e-290  # keeps 0 / 0 at 0

# Scaling.
EQUILIBRATION_PASSES = 8
WILD_SPREAD = 6.0  # binary digits by which C's entries lie below their rows' largest, on average
CENTRING_PASSES = 30
LEAST_SCALED = 1e-100  # a smaller size is not scaled up to 1
FAR_LIMIT = 1e9  # a larger limit says nothing of the size of x
NEGLIGIBLE_LIMIT = 1e-10  # nor does one below this share of the largest

# Regularisation, as a share of |dual| / |x| or of its inverse.
INTERIOR_LIFT = 1e-10
FINISH_LIFT = 1e-9
WEAKENING = 1e-3  # where refinement is slow
OWN_LIFT = 1e-6  # of a variable's own costs: the most that it then gets
WEAKEST_LIFT = 1e-12
WEAKEST_LAST_RESORT = 1e-18
COUPLED_LIFT = 0.1  # of that share, times the diagonal of a Q that may be singular
MOST_DUAL_GROWTH = 1e6  # times the least curvature: how far large multipliers lower the rows' lift
SLIGHT_CURVATURE = 1e-6
LEAST_SHARE = 1e-3  # of its lift, that a row with a small limit keeps
PIVOT_NOISE = 1e-15  # of the terms that made the pivot

# The interior-point method.
INTERIOR_STEPS = 200
FIRST_SLACK = 0.3  # of the largest violation, or of the size of x
FIRST_MULTIPLIER = 0.1  # of the largest slope
LEAST_PRIMAL_SIZE = 0.1  # of the typical limit, since x may be zero at the solution
CORRECTOR_TRUST = 3.0  # a predictor step shorter than 1 / this damps the second-order term
MOST_CAUTION, LEAST_CAUTION = 5e-3, 1e-4  # the share of the way to the boundary that is left
DECIDED = 0.2  # by this much the shares by which a slack and its multiplier fall must differ
FIRST_GOAL = 1e-5  # the gap at which the finish is first tried
GOAL_STEP = 1e-3
LAST_GOAL = 1e-19
LENIENT_GOAL = 1e-10  # from here on, the last resort accepts what merely meets `tol`
EARLY = 3e3  # times the goal, at which it is tried if every barrier is decided
STAMINA = 5  # steps without progress before it is tried anyway
PROGRESS = 0.95
SUSPICIOUS_DUAL = 100.0  # multipliers this far above the costs are tested as a proof
PROOF_NOISE = 1e-9  # of the largest multiplier

# The finish. Errors are relative to each entry's own terms, plus a floor.
REFINEMENTS = 12
NOISE = 3e-16  # a residual that refinement leaves alone
CONVERGED = 4e-15  # refinement stops here
SIGNIFICANT = 2e-14  # a wrong sign or a violation above this moves an index
EXACT = 1e-13  # an equation counts as met up to here
WEAK = 1e-9  # a slack or multiplier below this flags the member as degenerate
LEAST_SIZE = 1e-4  # the floors' share of the start's size, for a solution that is zero
OWN_REACH = 1e4  # a variable's floor is at most this multiple of its own costs
VISIBLE = 1e7  # multipliers that cancel at a higher multiple of a cost excuse no more
CLEANING = (1e-14, 1e-12)  # shares of the largest entry, below which one is tried as zero
LARGEST_WITHOUT_FLOOR = 100  # variables and rows
FLOOR_PASSES = 2  # over the rows, that carry a size to the sums that are coupled to it
SETTLED = 1e-4  # a last step above this share of x shows that x runs away
AT_REST = 1e-8
RUNAWAY = 10.0  # times the interior point
DRIFT = 1e-3  # of the fastest, that counts as a multiplier's drift
SPREAD = 4.0  # indices that go wrong within this multiple of the earliest move together
IMPROVEMENT = 0.6  # of the fewest wrong indices so far, that counts as progress
DRIFT_STALL = 0.4  # what a round spent on a drift counts as, against the patience
START_PATIENCE, INTERIOR_PATIENCE = 2, 1
LEANING = 1e4  # multipliers this far above the costs, in a singular system
SINGULAR = 3e-3  # the share of a probe that the regularisation alone answers
FLAT_SINGLE = 2e-6  # curvature that may be the rounding of a float32 Q

# Shifting limits.
SUSPICIOUS_MISS = 1e-9  # of the size of x, at the first point
SHIFT_ROUNDS = 6  # that move a conflict off the rows whose limit is zero
ZERO_LIMIT_SHARE = 1e-5  # of the lift, for those rows
MOST_SHIFTS = 2
PUSHED = 1e4  # multipliers this far above the costs are not accepted before a shift is tried

# The backward pass.
ADJOINT_MET = 1e-12  # of the right side
ADJOINT_AT_REST = 1e-7
ADJOINT_WEAK_LIFT, ADJOINT_STRONG_LIFT = 1e-13, 1e-7
PROJECTIONS = 4
