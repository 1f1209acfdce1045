"""The numbers that steer `method="auto"` on both back ends. Compiled code reads them, so they are plain Python."""

# In a matching, the partner of a member that has none, and the member in a slot of padding.
UNMATCHED = -1

# In an assignment or a linear program, sums of amounts up to this size do not overflow.
HUGE = 1e290
# There, an entry is a big-M cost if it costs this many times more than any that carries real mass.
BIG_M = 256.0

# When a solve ends

# The gradient in the weights is the potentials less their mean, and the gradient in the cost is the plan. Both are
# good to about 1% once the marginal error is under this, and under this share of the potentials' mean deviation.
GRADIENT_TOL = 1e-3
# A solve that has met `tol` goes on for the sake of its gradients for at most so many iterations.
MOST_EXTRA_ITERATIONS = 150
# The tolerance of a solve that is only to bound a value from below. The bound is far closer, being of second order.
ROUGH_TOL = 0.2
# An error under this share of its own rounding cannot fall any further.
STUCK_SHARE = 1 / 8
# The dual proves a problem infeasible only if it passes every plan's value by this many times its rounding.
PROOF_MARGIN = 1e3

# The precision of the sweeps

# Float32 serves float32 results from this tolerance, under which its rounding would use up too much of it.
SINGLE_TOL = 4e-5
# Past an eps of this many times the cost's range, float32 rounding would show in the value and in the potentials.
SINGLE_FLATNESS = 4.0
# Float32 sweeps hold lighter bins at this weight, so that their scalings stay in range. No tolerance can see that.
SINGLE_LIGHTEST = 1e-18
# But past a range of this many times eps, such a bin may get its mass from its like, and its slope depends on theirs.
ISOLATING_RANGE = 17.0

# Eps-scaling

# About what eps is divided by from stage to stage.
EPS_RATIO = 3.0
# Sweeps from a cold start converge quickly while the cost's range is at most this many times eps.
EASY_RANGE = 75.0
# The first eps is at most this many times the last. A wider range comes from a few huge costs that the plan avoids.
WIDEST_SCHEDULE = 1e7
# A stage ends at a marginal error of this times eps/range. The dual is then within a few eps of its optimum.
STAGE_ERROR = 6.0
# Potentials with a larger error than this predict those of the next stage too poorly.
LOOSEST_STAGE_ERROR = 0.15
# A stage that takes more iterations than this is not worth finishing, since it only starts the next.
STAGE_ITERATIONS = 150
# A warm start gets so many iterations to show that it is one.
WARM_ITERATIONS = 25
# One that does not show it is dropped, if the cost's range is more than this many times eps.
HARD_RANGE = 200.0

# Anderson mixing

# So many recent sweeps are mixed. With its right-hand side, a row of their linear system fills eight vector lanes.
MIXING_DEPTH = 7
# Added to the diagonal of the changes' Gram matrix, relative to it, since the changes become nearly parallel.
MIXING_RIDGE = 1e-9
# Each sweep's change is extended by this share, which saves about a tenth of the iterations.
MIXING_OVERSHOOT = 0.5
# No proposal moves a potential further than this from the last sweep, or it would leave the range of the kernel.
MIXING_REACH = 10.0

# Newton steps

# The damping starts at the first figure. It is divided by the second after a step that raised the dual, and
# multiplied by the third after one that did not.
FIRST_DAMPING, RELAX, STIFFEN = 0.5, 4.0, 10.0
# The ridge is the damping times the error, so at a small error only a huge damping holds a nearly separate block.
LEAST_DAMPING, MOST_DAMPING = 1e-9, 1e10
# A ridge of this many roundings keeps the Hessian positive definite despite the rounding of its entries.
RIDGE_ROUNDINGS = 64
# No potential moves further in one step. The sweep would undo the excess only up to constants, which cost digits.
NEWTON_REACH = 1e4
# Conjugate gradients stop at this share of the residual, or at this many products of two sweeps each.
CG_ACCURACY, CG_PRODUCTS = 0.05, 200

# The choice between mixing and Newton steps

# Mixing gives way once finishing the stage at its recent rate would take more work than this many Newton steps.
NEWTON_STEPS = 5
# However cheap its iterations are, it gives way before it needs more than these, which a solve might not have.
MOST_AFFORDABLE = 2000.0
# Mixing stalls for a few iterations now and then, so it first gets this share of the iterations that it can afford.
MIXING_PATIENCE = 0.4
# Newton steps have stalled if so many of them do not divide the least error by the second figure.
STALL_STEPS, STALL_PROGRESS = 20, 2.0
# Mixing then gets as much work as they took, but at most this share of the iterations that are left.
PAUSE_SHARE = 0.25
# Steps that take no more work than so many iterations of mixing go on regardless, since mixing would save little.
CHEAP_STEP = 20.0

# The backward pass through a plan that is written out

# Its matrix is singular along the gauge. So many roundings on the diagonal keep it positive.
ADJOINT_RIDGE_ROUNDINGS = 8
# Conjugate gradients give up after so many products. A plan that needs more has nearly separate blocks.
ADJOINT_PRODUCTS = 400
