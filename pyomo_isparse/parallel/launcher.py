"""Whether an MPI launcher started this process."""

from __future__ import annotations

import os
from typing import Any

from pyomo_isparse.core.extras import require
from pyomo_isparse.errors import OptionError

#: The number of ranks, as MPICH and its relatives, Open MPI and MVAPICH announce it.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


def announced_size() -> int:
    """The number of ranks that the environment speaks of; 1 without a launcher."""
    # PMIx has no variable for the size, but srun has.
    names = (*_SIZES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else _SIZES
    sizes = (os.environ.get(name, "") for name in names)
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def world() -> Any:
    """The communicator of all launched ranks. For one process: None, and MPI stays unloaded."""
    size = announced_size()
    if size < 2:
        return None
    comm = require("mpi4py.MPI", "mpi").COMM_WORLD
    if comm.Get_size() == 1:
        raise OptionError(
            f"The launcher started {size} ranks, but mpi4py sees only one. Use the mpiexec of the "
            "MPI library that mpi4py loads, or give --no-mpi for independent solves."
        )
    return comm
