"""Resolves a problem and the options into a plan: which reductions apply, and which method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import AnyBlock, Problem, inexact_blocks, program_blocks
from pyomo_isparse.cuts.registry import FAMILIES, RULES
from pyomo_isparse.errors import ModelError
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.absorbing import Absorbed, absorb
from pyomo_isparse.reductions.base import Chain
from pyomo_isparse.reductions.digits import with_digits
from pyomo_isparse.reductions.levels import with_levels
from pyomo_isparse.reductions.listing import Listing, list_blocks
from pyomo_isparse.reductions.merging import merge
from pyomo_isparse.reductions.rewriting import Rewriter, applied, summary
from pyomo_isparse.reductions.splitting import split
from pyomo_isparse.reductions.steps import presolve
from pyomo_isparse.structure.chains import LINKS
from pyomo_isparse.structure.restructuring import KnownPieces, Restructured, restructure

#: The reductions that change the blocks, in order: before scaling, and after it.
SHAPING, LINKING = [split, merge], [with_levels, with_digits]
#: The share of the model, by nonzeros, that may be in the master, which is solved many times.
_MASTER_SHARE = 0.1
#: The nonzeros of an LP that is worth decomposing. A smaller one gets an exact vertex at once.
_LARGE_LP = 100_000
#: To set up a block takes as long as the central path does over this many entries.
_TINY = 100
#: The entries of the largest master for a search over boxes.
_DENSEST = 1_000_000


class Plan(NamedTuple):
    """A solve's steps: whole if `why_whole` is set, over boxes if `listings` is, else by cuts."""

    #: From the given problem, by splitting, merging or absorbing, to the one that is scaled.
    shaped: Chain
    #: From the scaled problem, by new binaries and absorbed blocks, to the one that gets cuts.
    linked: Chain
    #: Lines for the log.
    notes: list[str]
    why_whole: str | None = None
    #: For a search over boxes: the blocks whose solutions can be listed.
    listings: dict[int, Listing] | None = None
    #: Whether HiGHS gets the whole model beside the decomposition.
    racing: bool = False
    #: The blocks that no cuts describe exactly, and which therefore stay in the master.
    in_master: Sequence[int] = ()
    #: Whether the blocks are pieces of time.
    through_time: bool = False

    @property
    def scaled(self) -> Problem:
        return self.linked.given

    @property
    def has_new_links(self) -> bool:
        return any(not isinstance(step, Absorbed) for step in self.linked.steps)

    @property
    def changes_blocks(self) -> bool:
        return bool(self.shaped.steps) or self.has_new_links


def make_plan(
    problem: Problem,
    options: Options,
    clock: Clock,
    why_keep_blocks: str | None = None,
    sample: Sequence[AnyBlock] | None = None,
    known: KnownPieces | None = None,
) -> Plan:
    """Plan the solve of `problem`, which is in the user's units.

    Given `why_keep_blocks`, no reduction changes the blocks. Where those are stand-ins for blocks
    that other ranks keep, the units are chosen from a `sample` of real ones.
    """
    shaped, notes = Chain(problem), list[str]()
    why_keep_blocks = why_keep_blocks or _why_users_code_needs_blocks(options)
    free = _reformulates(options) and why_keep_blocks is None
    if free and not (_is_small_lp(problem) and not _asks_for_cuts(options)):
        found = _restructured(problem, options, clock, _is_worth_cutting(problem, options), known)
        if not found.through_time:
            shaped = found.chain
        elif reason := _why_not_through_time(options):
            notes.append(f"The cut through time is left out: {reason}.")
        else:
            return _through_time(found.chain, options, clock)
    if sample is None and (reason := _why_large_lp_goes_whole(shaped.problem, options)):
        shaped = Chain(problem).then(absorb(problem))  # one program is scaled sooner than many
        return Plan(shaped, Chain(presolve(shaped.problem, clock)), notes, reason)
    if _reformulates(options) and not free:
        notes.append(f"Splitting, merging, levels and boxes are left out: {why_keep_blocks}.")
    for step in SHAPING if free else ():
        shaped = shaped.then(step(shaped.problem, clock))
    clock.check()
    if sample is None:
        scaled = presolve(shaped.problem, clock)
    else:
        scaled = replace(presolve(replace(problem, blocks=sample), clock), blocks=problem.blocks)
    plan = Plan(shaped, Chain(scaled), notes + shaped.notes)
    return plan if has_crossed_limits(scaled) else _with_method(plan, options, clock, free)


def _through_time(shaped: Chain, options: Options, clock: Clock) -> Plan:
    """Plan the solve of a problem whose blocks are pieces of time."""
    from pyomo_isparse.blocks.elastic import made_elastic  # it loads the kernels' modules

    scaled = made_elastic(presolve(shaped.problem, clock))
    return Plan(
        shaped, Chain(scaled), shaped.notes, racing=races(scaled, options), through_time=True
    )


def _with_method(plan: Plan, options: Options, clock: Clock, free: bool) -> Plan:
    """Choose the method. If `free`, reductions may change the blocks to suit it."""
    problem, linked = plan.scaled, plan.linked
    blocks = max(len(plan.shaped.given.blocks), len(problem.blocks))
    single = blocks == 1 and not _asks_for_cuts(options)
    if free and not single:
        listings = list_blocks(problem, inexact_blocks(problem), clock)
        for step in LINKING:
            linked = linked.then(step(linked.problem, listings, clock))
        if (
            _too_inexact_for_master(linked.problem)
            and _suits_boxes(problem)
            and not options.root_only
        ):
            # A search over boxes may converge slowly, so it runs alone only on request. It makes
            # none of the cuts that options name, and leaves other ranks idle, so those options
            # are no reason against a race.
            racing = races(problem, Options(options.method, master_solver=options.master_solver))
            if racing or options.method == "benders":
                return plan._replace(listings=listings, racing=racing)
    if fits_one_solver(problem):
        reason = _why_whole(linked.problem, options) or (single and "there is only one block")
        if reason:
            return plan._replace(why_whole=reason)
    notes = plan.notes + linked.notes
    if in_master := inexact_blocks(linked.problem):
        if not all(linked.problem.blocks[k].is_linear for k in in_master):
            raise ModelError(
                "The model has nonlinear terms in binaries, and also a block with integers and "
                "convex terms that depends on variables that are not binary. List that block's "
                "integer variables in the option first_stage, or linearise the terms in binaries."
            )
        linked = linked.then(absorb(linked.problem, in_master))
        notes.append(f"{len(in_master)} of the blocks stay in the master.")
    racing = races(problem, options)
    return plan._replace(linked=linked, notes=notes, racing=racing, in_master=in_master)


def describe_default_plan(problem: Problem) -> list[str]:
    """Say what a solve with the default options would do before it starts cutting."""
    plan = make_plan(problem, options := Options(), Clock())
    if plan.why_whole is not None:
        return [*plan.notes, f"It will be solved whole: {plan.why_whole}."]
    if plan.listings is not None:
        return [*plan.notes, "The search will branch on the blocks' continuous links."]
    if plan.through_time:
        return plan.notes
    linked = plan.linked.problem
    rewritten = map(Rewriter(linked.first, options), program_blocks(linked.blocks).values())
    return [*plan.notes, *summary(map(applied, rewritten))]


def best_structure(problem: Problem) -> Restructured:
    """Return the split that a solve would use, with `method="benders"` if the problem is small."""
    return _restructured(
        problem, Options(), Clock(), _is_worth_cutting(problem, Options("benders"))
    )


def _restructured(
    problem: Problem,
    options: Options,
    clock: Clock,
    may_cut: bool,
    known: KnownPieces | None = None,
) -> Restructured:
    def is_of_no_use(split: Problem) -> bool:
        return bool(_why_large_lp_goes_whole(split, options)) or _is_dust(split, options)

    return restructure(problem, clock, may_cut, is_of_no_use, known)


def _is_dust(problem: Problem, options: Options) -> bool:
    """Whether the problem is a large LP in blocks so small that pieces of many would be cheaper."""
    tiny = sum(block.size for block in problem.blocks) < _TINY * len(problem.blocks)
    return tiny and _is_large(problem) and not (_asks_for_cuts(options) or _has_integers(problem))


def has_crossed_limits(problem: Problem) -> bool:
    """Whether some lower bound or side exceeds its upper one, so that there is nothing to solve."""
    programs = [problem.first, *(b.program for b in program_blocks(problem.blocks).values())]
    return any((p.lower > p.upper).any() or (p.row_lower > p.row_upper).any() for p in programs)


def fits_one_solver(problem: Problem) -> bool:
    """Whether the problem has an extensive form, which a formula in binaries has not."""
    return len(program_blocks(problem.blocks)) == len(problem.blocks)


def races(problem: Problem, options: Options) -> bool:
    """Whether HiGHS gets the whole model beside a decomposition."""
    own_choice = not _asks_for_cuts(replace(options, checkpoint=None)) and options.comm is None
    return own_choice and is_highs(options.master_solver) and fits_one_solver(problem)


def may_change_blocks(options: Options) -> bool:
    """Whether the options allow reductions that replace the user's blocks by others."""
    return _reformulates(options) and _why_users_code_needs_blocks(options) is None


def _reformulates(options: Options) -> bool:
    return options.presolve and options.reformulate and options.method != "extensive"


def _why_users_code_needs_blocks(options: Options) -> str | None:
    for name in () if options.cuts == "auto" else options.cuts:
        if not FAMILIES.is_built_in(name):
            return f"the cut family '{name}' is given the model's own blocks"
    if options.support_rule != "auto" and not RULES.is_built_in(options.support_rule):
        return f"the support rule '{options.support_rule}' is given the model's own blocks"
    return None


def _is_worth_cutting(problem: Problem, options: Options) -> bool:
    """Whether to look for pieces of time. A small problem gets them only on request."""
    hopeless = len(problem.blocks) < 2 or int((~problem.first.integer).sum()) > LINKS
    return _is_large(problem) or (options.method == "benders" and hopeless)


def _why_not_through_time(options: Options) -> str | None:
    if not is_highs(options.master_solver):
        return "master_solver names another solver"
    if options.root_only:
        return "root_only asks for the cuts of the model's own blocks"
    return "the options choose the cuts or their points" if _names_cuts(options) else None


def _is_large(problem: Problem) -> bool:
    first = problem.first.matrix.nnz + len(problem.first.cost)
    return first + sum(block.size for block in problem.blocks) >= _LARGE_LP


def _is_small_lp(problem: Problem) -> bool:
    return not _is_large(problem) and not _has_integers(problem)


def _why_whole(problem: Problem, options: Options) -> str | None:
    """Return the reason not to decompose a model that one solver can take, if there is one."""
    if options.method == "extensive":
        return "the option method asks for it"
    if not problem.blocks:
        return "the model has no blocks"
    if _too_inexact_for_master(problem):
        name = problem.blocks[inexact_blocks(problem)[0]].name.removeprefix("block ")
        return f"block {name} has integer variables, and depends on variables that are not binary"
    if not len(problem.first.cost) and len(problem.blocks) == 1:
        return "the model is one block"
    small = sum(block.size for block in problem.blocks) < _LARGE_LP
    if small and not _has_integers(problem) and not _asks_for_cuts(options):
        return "the model has no integer variables"
    return None


def _why_large_lp_goes_whole(problem: Problem, options: Options) -> str | None:
    """Return the reason why the blocks of a large LP cannot repay their cost, if there is one."""
    blocks, first = program_blocks(problem.blocks).values(), problem.first
    size = sum(block.size for block in blocks)
    if size < _LARGE_LP or _asks_for_cuts(options) or options.method == "extensive":
        return None
    if _has_integers(problem) or not _is_linear(problem):
        return None
    if first.matrix.nnz + len(first.cost) > _MASTER_SHARE * size:
        return "it is an LP with over a tenth of its entries in the first stage"
    return None


def _is_linear(problem: Problem) -> bool:
    return all(block.is_linear for block in problem.blocks)


def _has_integers(problem: Problem) -> bool:
    return bool(problem.first.integer.any()) or any(b.has_integers for b in problem.blocks)


def _too_inexact_for_master(problem: Problem) -> bool:
    """Whether the blocks that cuts cannot describe are too large to stay in the master."""
    sizes, inexact = [block.size for block in problem.blocks], inexact_blocks(problem)
    if not all(problem.blocks[k].is_linear for k in inexact):  # the master is linear
        return True
    return sum(sizes[k] for k in inexact) > _MASTER_SHARE * sum(sizes)


def _suits_boxes(problem: Problem) -> bool:
    """Whether the problem is linear, and small enough for the box search's dense master."""
    size = (sum(problem.first.matrix.shape) + len(problem.blocks)) * len(problem.first.cost)
    return size <= _DENSEST and _is_linear(problem)


def _asks_for_cuts(options: Options) -> bool:
    """Whether the options ask for something that only decomposition gives."""
    asked = options.method == "benders" or options.root_only or bool(options.checkpoint)
    return asked or _names_cuts(options)


def _names_cuts(options: Options) -> bool:
    wishes = options.cuts, options.support_rule, options.support_size, options.stabilization
    return any(wish != "auto" for wish in wishes)
