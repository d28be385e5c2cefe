import gc
import io
from xml.etree import ElementTree

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_isparse import inspect
from tests.reporting.test_plots import pyplot  # noqa: F401


def ring(size, big=40):
    """Each site is served from its own depot or the next."""
    model = pyo.ConcreteModel()
    model.open = pyo.Var(range(size), domain=pyo.Binary)
    model.site = pyo.Block(range(size))
    for k, site in model.site.items():
        site.ship = pyo.Var(range(2), bounds=(0, None))
        site.need = pyo.Constraint(expr=site.ship[0] + 0.5 * site.ship[1] >= 3)
        site.link = pyo.ConstraintList()
        for step in range(2):
            site.link.add(site.ship[step] <= big * model.open[(k + step) % size])
    shipped = sum(site.ship[step] for site in model.site.values() for step in range(2))
    model.cost = pyo.Objective(expr=7 * sum(model.open.values()) + shipped)
    return model


def test_blocks_linking_variables_and_ranges():
    model = ring(3)
    found = inspect(model)
    assert found.num_blocks == 3
    assert found.blocks.loc["site[2]"].to_dict() == {
        "kind": "LP",
        "variables": 2,
        "integer": 0,
        "rows": 3,
        "nonzeros": 6,
        "linking": 2,
    }
    assert [variable.name for variable in found.linking["site[2]"]] == ["open[0]", "open[2]"]
    assert (found.ranges["matrix"], found.ranges["cost"]) == ((0.5, 40), (1, 7))
    assert all(variable.value is None for variable in model.component_data_objects(pyo.Var))


def test_the_structure_can_be_given():
    model = ring(3)
    assert list(inspect(model, blocks=[model.site[0], model.site[1]]).linking) == [
        "site[0]",
        "site[1]",
    ]
    first = [model.open, model.site[0].ship]
    assert inspect(model, first_stage=first).num_blocks == 2


def test_a_benders_master_shows_the_blocks_that_it_stands_for():
    model = ring(3)
    before = str(inspect(model))
    pyo.TransformationFactory("isparse.benders").apply_to(model)
    assert str(inspect(model)) == before


def test_text_and_html_show_the_first_blocks_and_the_warnings():
    found = inspect(ring(25, big=1e11))
    html = ElementTree.fromstring(f"<div>{found._repr_html_()}</div>")
    for text in (str(found), " ".join(html.itertext())):
        assert "open[9], open[10]" in text and "site[10]" not in text, text
        assert "and 15 more blocks" in text
        assert "Warning: Magnitudes in the matrix" in text


def test_the_picture_marks_each_blocks_variables(pyplot):  # noqa: F811
    (image,) = inspect(ring(3)).plot().images
    marked = np.asarray(image.get_array()).min(axis=2) < 1
    assert marked.tolist() == [[1, 1, 0], [0, 1, 1], [1, 0, 1]]


@pytest.mark.filterwarnings("error")
def test_a_model_without_blocks(pyplot):  # noqa: F811
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2))
    model.cost = pyo.Objective(expr=model.x)
    found = inspect(model)
    assert "Blocks       none" in str(found) and found.blocks.empty
    found.plot().figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    "show", [str, lambda f: f._repr_html_(), lambda f: f.linking["site[0]"][0].name]
)
def test_variables_keep_their_names_though_the_caller_drops_the_model(show):
    found = inspect(ring(3))
    gc.collect()
    assert "open[0]" in show(found)
