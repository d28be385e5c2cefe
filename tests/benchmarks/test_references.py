"""Where a reference differs from the published value, a solution shows why."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from benchmarks import catalog

# The tails of the arcs that get a sensor.
SENSORS = [
    191, 192, 193, 199, 200, 203, 204, 205, 207, 208, 209, 211, 212, 214, 216, 218, 219, 220,
    221, 224, 225, 226, 230, 231, 232, 233, 234, 237, 238, 240, 241, 242, 243, 244, 245, 246,
    248, 249, 256, 257, 262, 266, 269, 270, 271, 272, 273, 274, 275, 276, 279, 280, 282, 286,
    288, 289, 290, 291, 292, 293, 294, 295, 297, 298, 299, 301, 302, 304, 307, 311, 312, 315,
    316, 320, 321, 322, 323, 325, 334, 337, 446, 450, 456, 472, 475, 485, 487, 495, 499, 510,
]  # fmt: skip


def test_snip_2_90_beats_its_published_optimum(instances):
    def table(name, columns):
        return np.array((instances / "SNIP" / name).read_text().split(), float).reshape(-1, columns)

    guardable, trips = table("int_instance2.txt", 4)[:, :3], table("Scenarios.txt", 3)
    guarded = np.isin(guardable[:, 0], SENSORS)
    guardable[guarded, 2] *= 0.1
    tails, heads, chances = np.vstack([guardable, table("nonint_instance2.txt", 3)]).T
    nodes = int(max(tails.max(), heads.max())) + 1
    lengths = 1e-300 - np.log(chances)  # a length of zero would mean no arc
    graph = csr_array((lengths, (tails.astype(np.int32), heads.astype(np.int32))), (nodes, nodes))
    origins, ends = trips[:, :2].astype(int).T
    value = trips[:, 2] @ np.exp(-dijkstra(graph, indices=origins)[np.arange(len(ends)), ends])
    assert guarded.sum() == 90
    assert value == pytest.approx(catalog.reference("snip-2-90"), rel=1e-5)
    assert value < 0.127027 * (1 - 1e-3)
