"""What a solve leaves for the next one on the same solver, which `warmstart` takes up."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyomo_isparse.backends.interior.path import Iterate
    from pyomo_isparse.storage.checkpoint import Checkpoint
    from pyomo_isparse.structure.restructuring import KnownPieces


@dataclass
class WarmStart:
    """A solve reads it, and writes over it. The model may change in any way in between.

    Only the cuts bear on a proof, and they are checked as those of a file are.
    """

    #: The cuts and the solution.
    checkpoint: Checkpoint | None = None
    #: The rest is for models that are cut through time.
    pieces: KnownPieces = field(default_factory=dict)
    #: Points along the central path, with their multipliers in the user's unit of cost.
    iterates: list[Iterate] = field(default_factory=list)
    #: Each piece's last basis, by its position.
    bases: dict[int, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of a solver starts cold, since HiGHS's bases do not pickle."""
        return WarmStart, ()
