"""Every tolerance of the package, each with its unit and its reason.

The algorithm works on the scaled problem (see `reductions/scaling.py`), so "scaled" below means a
unit in which the small constants of a row or a column, or the small costs, are about 1 or more.
A "share of the terms" refers to the terms that are present at a point. A big-M or a penalty that
is not paid adds nothing to them, except its own floating-point rounding.
"""

# Floating point. Each is a share of the terms of a sum.

#: The error of one operation.
EPSILON = 2.3e-16
#: The error of a sum of products. Every bound is lowered by this, so that rounding cannot lift it.
ROUNDING = 1e-15
#: A difference this small is zero, as that of 0.1 + 0.2 and 0.3: the user's data is computed too.
CANCELLATION = 1e-13
#: The error of a number that comes from solving a linear system.
PRECISION = 1e-11
#: Two routes to one value, such as an LP's primal and its dual, agree if they are this close.
AGREEMENT = 1e-8

# What a model means.

#: In the user's units: a bound this large stands for no limit.
NO_LIMIT = 1e15
#: In scaled units: the most by which a solution may miss a row. It is what MIP solvers allow.
FEASIBILITY = 1e-6
#: In the user's units: given values satisfy a bound or a row that they miss by no more than the
#: first, plus the second as a share of their terms. MIP solvers' solutions and ours do.
HOLDS, HOLDS_SHARE = 1e-6, 1e-9
#: A bound, or a side and its row's terms, under this show that the units are small. `HOLDS`
#: shrinks with them, down to `SOLVER_PRIMAL`.
SMALL_LIMIT = 1e-4
#: A value or a bound this close to an integer counts as one, as in HiGHS. A solution is rounded
#: and solved again, so this gives a big-M no room.
INTEGRALITY = 1e-6
#: In scaled units: a miss or a distance that is zero for all purposes, well under any solver's
#: tolerance. A proof of infeasibility must show more.
ZERO = 1e-9
#: A share of the largest eigenvalue: a quadratic form is convex if none is more negative.
CONVEXITY = 1e-9
#: Probabilities that miss a sum of one by less are taken as they are, without a word.
PROBABILITY = 1e-9
#: In an SMPS file, whose probabilities have few digits: a miss that goes unmentioned, and the
#: largest that is accepted. Each is a hair above a round number, so that the number itself passes.
FILE_PROBABILITY_QUIET, FILE_PROBABILITY_MOST = 1.001e-5, 1.001e-3

# When a solve is finished.

#: A share of the solution's terms: the gap that solvers' own tolerances can leave when there is
#: nothing left to search.
BLUR = 1e-7
#: A share of the solution's terms: a bound or a cut that passes it by more is invalid. Using up
#: `FEASIBILITY` can lower a solution's value by this much.
CONTRADICTION = 1e-6
#: In the user's units: a reported gap is relative to at least this, so that it stays finite at 0.
GAP_FLOOR = 1e-10
#: The relative gap at which MIP solvers stop by default. It is assumed of one that we cannot ask.
USUAL_GAP = 1e-4

# Choices that cost only time when they go wrong.

#: A value this far from an integer will not come to one by the rows that a lean solve leaves out.
FRACTIONAL = 1e-3
#: A share of the largest gain of a branching. No gain counts for less in a product of two.
LEAST_GAIN = 1e-6
#: The weight of what only breaks ties, as a share of what decides.
TIE = 1e-3
#: In binary digits: the fit of units ends when no size would move by more.
SETTLED = 1e-3
#: In the user's units: the log warns of entries below the first, of numbers above the second, and
#: of a ratio above the third.
ODDLY_SMALL, ODDLY_LARGE, ODDLY_WIDE = 1e-8, 1e9, 1e9

# Proofs by weak duality.

#: A reduced cost that pulls a column toward an infinite bound voids a proof, unless it is within
#: this share of its terms. It is the accuracy of solvers' duals.
DUAL_DOUBT = 1e-7
#: The same for a proof of infeasibility, whose error no gap would absorb.
RAY_DOUBT = 1e-9
#: In scaled units: a bound is lowered as if such a column moved this far.
REACH = 1e3
#: In scaled units: a bound beyond this would blow up a reduced cost that is mere noise, and counts
#: as infinite for that purpose.
FAR = 1e6

# What is asked of solvers, and believed of them.

#: In scaled units: the most by which a solver's LP solutions may miss a row or an integer.
SOLVER_PRIMAL = 1e-7
#: In units of a program's small costs: solvers' tolerance on reduced costs. Those of blocks make
#: cuts, so they are held more tightly than the master's.
MASTER_DUAL, BLOCK_DUAL = 1e-7, 1e-9
#: Solvers take a coefficient up to this size for zero. HiGHS can be told to keep smaller ones.
SOLVER_SMALLEST, HIGHS_SMALLEST = 1e-9, 1e-12
#: Costs are boosted toward this range for a solver whose tolerance on them cannot be set.
SOLVER_COSTS = 1e-3, 1e6
#: The ratio of largest to smallest, among the costs or within a row, up to which a MIP solver's
#: verdict is believed. It is the inverse of `INTEGRALITY`, with a margin.
TAME = 1e5
#: A share of a row's terms: no solver misses a row by more, so a point that does is no solution.
LOOSEST = 1e-4
#: The loosest default among MIP solvers for a value that counts as an integer.
LOOSEST_INTEGRALITY = 1e-5
#: The relative error of values in a solver's file, which has 8 digits, and of a bound in its log.
FILE_DIGITS, LOG_DIGITS = 5e-8, 1e-5

# Tangents of convex terms. Each is in scaled units.

#: The slopes that a tangent may have: the first of these that removes the point.
STEEPNESS = 1e3, 1e5, 1e8
#: The least slope of a tangent to a curve that flattens without end. Solvers drop smaller ones.
FLATTEST = 1e-9
#: The least slopes that are tried in turn where an LP of tangents is unbounded.
FLATNESS = 1e-3, 1e-6, FLATTEST
#: Where a logarithm or a reciprocal is infinite at an LP's solution, its argument is then held this
#: far from zero, which no solver's tolerance hides.
MARGIN = 1e-5

# Cuts from values on a cube. Each is in units of a binary.

#: How far a point moves toward the middle of the cube, to make the optimal plane a facet.
NUDGE = 1e-6
#: A vertex with no more weight than this is in the basis only because of that move, which is
#: made in up to 22 directions. It decides how deep a cut is, never whether it is valid.
NUDGED = 1e-4
#: A cut of height 1 on infeasible vertices rules out the points at which it exceeds this.
OUTSIDE = 1e-6
#: A share of the highest value: values that spread by less are priced as if they spread by this.
FLAT = 1e-3

# Our own simplex codes, on data that they have scaled to about 1. These decide only how often an
# answer fails its check.

#: In a cut-generating LP, whose weights add up to 1: a weight on theta that counts as none.
NO_THETA = 1e-5
#: What is added to reduced costs, so that a degenerate LP gets on.
SHAKE = 1e-6
#: A smaller pivot would cost more digits than it is worth.
PIVOT = 1e-7
#: An entry of a tableau or an inverse that is no larger is noise, and is skipped.
DROP = 1e-14
#: A smaller rate bounds no step, and a smaller pivot makes a basis singular.
SINGULAR = 1e-12
#: The master's simplex leaves a row violated by this much, and takes pivots this small.
MASTER_PRIMAL, MASTER_PIVOT = 1e-8, 1e-8
#: A row of a tableau proves infeasibility only if it misses its bound by this share.
CLEARLY_INFEASIBLE = 1e-5
#: As a share of the limits' first weights: what holds a free column in an interior-point step.
PROXIMAL = 1e-10
#: It stands for zero in solves whose entries fade along a band, since subnormal numbers are slow.
FAINT = 1e-100

#: For perturbations: the fractional parts of its multiples spread evenly over the unit interval.
GOLDEN = 0.6180339887498949
