"""Random block models in awkward units, each judged against its exact optimum."""
