"""The method's constants, shared by both engines. All apply to scaled data."""

# Convexity: Q passes if it is positive definite once its diagonal is raised by these shares.
CONVEXITY_MARGIN = 4e-6  # of the largest eigenvalue, with Q scaled to a unit diagonal
CONVEXITY_FLOOR = 1e-8  # of the largest diagonal entry, which lets zero entries round to negative
CONVEXITY_FLOOR_SINGLE = 2e-7
POWER_STEPS = 8

# Residuals: each is divided by the size of its own terms, plus these allowances.
NORM_SHARE = 1e-3  # of the largest term of any row, for rows whose own terms all vanish
ROUNDING_SHARE = 1e-6  # of a bound on |Q||z|, whose rounding no solver escapes
ROUNDING_CAP = 300.0  # times the largest term, so that a runaway z cannot excuse its own error
REACH = 1e3  # z within this multiple of the constraint data is not a runaway
PRACTICALLY_INFINITE = 1e15

# The finish.
SIGNIFICANT = 1e-10  # a relative violation above this moves an index, whatever `tol` allows
EXACT = 1e-13  # refinement stops here
REFINEMENTS = 4
WEAK = 1e-9  # a relative slack or multiplier below this flags the member as degenerate
CANCELLED = 1e-12  # a solution this small beside the step that made it is zero
SAFE_PIVOT = 1e-9  # below this relative pivot, rank is decided by pivoting
FLAT = 1e-12  # the relative pivot of a direction without curvature
DEPENDENT = 1e-7  # the distance of a dependent unit row from the span of the others

# ADMM.
EQUILIBRATION_PASSES = 6
FIRST_RHO = 0.1
ADMM_ROUNDS = 4
ADMM_STEPS = 25
RELAXATION = 1.6
EQUALITY_WEIGHT = 1e3
UNBOUNDED_WEIGHT = 1e-6
ANDERSON_MEMORY = 5

# The method of multipliers. Penalties are multiples of |dual| / |z|.
MULTIPLIER_ROUNDS = 60
NEWTON_STEPS = 40
FIRST_PENALTY = 10.0
LARGEST_PENALTY = 1e7
FIRST_PROXIMITY = 1e-3
SMALLEST_PROXIMITY = 1e-8
POLISH_TIGHTNESS = 1e3

# Certificates.
CERTIFICATE_NOISE = 1e-9  # entries of a direction below this share of its largest are rounding
CERTIFICATE_RADIUS = 1e7  # infeasibility is proved out to this multiple of the data's size
