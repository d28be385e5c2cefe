"""For multistage/reading.py, until that calls `flatten`."""

from pyomo_isparse.structure.quadratics import symmetric as symmetric
