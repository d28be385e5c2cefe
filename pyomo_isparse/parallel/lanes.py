from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.reductions.implied import Recourse


def twin_key(recourse: Recourse) -> bytes:
    own = recourse.program
    bounds = own.lower, own.upper, own.row_lower, own.row_upper
    moves = recourse.technology, recourse.switch, recourse.step
    return digest(*bounds, *moves, own.matrix, own.cost, own.hessian)
