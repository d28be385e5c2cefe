"""Ways to run one step on all blocks: threads and MPI ranks."""
