from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.clock import Clock
from tests.cuts.cases import program


def test_a_count_that_highs_does_not_have_is_zero(monkeypatch):
    backend = HighsBackend(program([1, 2], 5, [[1, 1]], 1.0), Clock())
    status, _ = backend._highs.getInfoValue("simplex_iteration_count")
    monkeypatch.setattr(backend._highs, "getInfoValue", lambda _: (status, 2**30))
    assert backend.iterations() == 0
