from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_isparse.plugins.separation import Separator, height
from pyomo_isparse.problem import Cut


@pytest.mark.parametrize(("rise", "expected"), [(5e-10, 0), (1e-3, 1)])
def test_a_cut_is_not_sent_again_for_rounding_in_its_terms(rise, expected):
    point = np.array([3.0, 1.0])
    held = Cut(0, np.arange(2), np.array([1e6 / 3, -1e6]), 0.0)
    offered = held._replace(constant=rise)
    separator = Separator(None, None)
    separator._engine = SimpleNamespace(separate=lambda *_: [offered])
    estimates = np.array([height(held, point)])
    assert len(separator.cuts(point, estimates, [held], np.ones(1))) == expected
