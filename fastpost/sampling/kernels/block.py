"""The rows of a block, which hold the state of its trajectories: one in each lane.

The rows named here come first. Parameters that differ between lanes follow them, then X, and then
what the method and the sink remember from step to step.
"""

from ...compiler.tracing import function

STATUS = function.STATUS  # ALIVE, or why the lane stopped.
RAISED = function.RAISED  # The number of the user's function that raised, or 0.
FAILED_AT = 2  # The step at which STATUS was set.
NEAR_SINGULAR = 3  # A count of the steps whose Newton matrix was nearly singular.
TRAJECTORY = 4  # Its number, shifted left by 24, as a bit pattern.
ORIGIN = 5  # The calls of the generator by which this lane is ahead, as a bit pattern.
NOISE_SCALE = 6  # σ√h.
LENGTH = 7  # A length typical of the problem, which keeps tolerances relative.
LEAPS = 8  # A count of the explicit steps that moved X far more than they can in equilibrium.
LAST_LEAP = 9  # The latest of those steps.
DIVERGENCES = 10  # A count of the leaps after the burn-in, or of an exact method's divergent steps.
ACCEPTED = 11  # A count of the steps after the burn-in that an exact method has accepted.
REFLECTED = 12  # A count of the steps after the burn-in in which a wall has reflected a point.
FIXED_ROWS = 13

# A lane has PASSED if its sink wants no more of it. That is no failure.
ALIVE, DIVERGED, NEWTON, RADIUS, OBSERVABLE, SPARE, PASSED = map(float, range(7))
REASONS = {DIVERGED: "diverged", NEWTON: "newton", RADIUS: "radius", OBSERVABLE: "observable"}
HUGE = 1e300  # A trajectory has diverged once |X|² passes this.
