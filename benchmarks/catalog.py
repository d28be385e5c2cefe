"""Every benchmark instance by name, and named sets of them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyomo.environ as pyo

from benchmarks import field
from benchmarks.models import awkward, cap, flow, lla, quadratic, snip, sslp
from benchmarks.models.two_stage import Instance
from benchmarks.references import PAPER

#: The capital words of a name are numbers, and go to the function in that order.
PUBLIC = {
    "snip-NETWORK-BUDGET": snip.read,
    "lla-PROFIT-CONSIDERED-SHARE": lla.read,
    "ratios-PROFIT-CONSIDERED-SHARE": partial(lla.read, form=lla.Ratios),
    "capNUMBER": cap.read,
    "capNUMBER-SCENARIOS": cap.read,
}
GENERATED = {
    "snip-WIDTH-SCENARIOS-BUDGET-sSEED": snip.generate,
    "lla-PRODUCTS-SEGMENTS-CONSIDERED-SHARE-sSEED": lla.generate,
    "ratios-PRODUCTS-SEGMENTS-CONSIDERED-SHARE-sSEED": partial(lla.generate, form=lla.Ratios),
    "lla-PRODUCTS-SEGMENTS-CONSIDERED-SHARE-sSEED-pPROFIT": lla.generate,
    "ratios-PRODUCTS-SEGMENTS-CONSIDERED-SHARE-sSEED-pPROFIT": partial(
        lla.generate, form=lla.Ratios
    ),
    "cap-FACILITIES-CUSTOMERS-SCENARIOS-sSEED": cap.generate,
    "sslp-SERVERS-CLIENTS-SCENARIOS": sslp.generate,
    "sslp-SERVERS-CLIENTS-SCENARIOS-sSEED": sslp.generate,
    "quadratic-FACILITIES-CUSTOMERS-sSEED": quadratic.generate,
    "flow-NODES-ARCS-SCENARIOS-sSEED": flow.generate,
}

FIELD = field.CASES | field.SIBLINGS | field.OTHERS | field.PLANNING | field.CONVEX | field.LARGER

SETS = {
    "field": list(field.CASES),
    "siblings": list(field.SIBLINGS),
    "others": list(field.OTHERS),
    "planning": list(field.PLANNING),
    "convex": list(field.CONVEX),
    "paper": list(PAPER),
    **{
        family: [name for name in PAPER if name.startswith(family)]
        for family in ("snip", "lla", "cap")
    },
    "ratios": [name.replace("lla", "ratios") for name in PAPER if name.startswith("lla")],
    "peers": [
        *("lla-150-12-0.2", "lla-350-12-0.2", "lla-150-16-0.2"),
        *("cap101", "cap103", "snip-0-30", "snip-0-90"),
    ],
    "unseen": [
        *("lla-120-160-14-0.5-s11-p350", "lla-180-140-12-0.4-s12-p350"),
        *("snip-40-400-30-s11", "snip-32-300-20-s12", "cap-30-60-100-s11"),
    ],
    "awkward": list(awkward.MODELS),
    "quick": ["lla-100-40-8-0.2-s1", "cap-12-24-24-s1", "snip-12-36-8-s1"],
}


def expand(names: Iterable[str]) -> list[str]:
    """Instance names, in order and without repeats, from names of instances and of sets."""
    return list(dict.fromkeys(member for name in names for member in SETS.get(name, [name])))


def instance(name: str, data: str | Path | None = None) -> Instance:
    """An instance's data. Public ones are read from `data`, or else from $ISPARSE_INSTANCES."""
    if name in awkward.MODELS:
        return awkward.MODELS[name]
    folder = data or os.environ.get("ISPARSE_INSTANCES")
    if name in FIELD:
        case = replace(FIELD[name], folder=Path(folder or ""))
        for path in case.files:
            if not path.exists():
                raise ValueError(f"{name} needs {path}. docs/benchmarks.md says where to get it.")
        return case
    if generate := _match(name, GENERATED):
        return generate()
    if read := _match(name, PUBLIC, Path(folder or "")):
        if not folder:
            raise ValueError(
                f"{name} is a public instance. Give the Instances folder of "
                "https://github.com/rchen234/I-sparse as --data, or set ISPARSE_INSTANCES."
            )
        return read()
    raise ValueError(
        f"Unknown instance '{name}'. Names have the forms {', '.join(PUBLIC | GENERATED)}; "
        f"the sets are {', '.join(SETS)}."
    )


def build(name: str, data: str | Path | None = None) -> pyo.ConcreteModel:
    """An instance's extensive form."""
    return instance(name, data).model()


def reference(name: str) -> float | None:
    """An instance's optimum, if it is known."""
    if name in FIELD:
        return FIELD[name].optimum
    return PAPER.get(name.replace("ratios", "lla").removesuffix(f"-{cap.PAPER_SCENARIOS}"))


def variant_of(name: str) -> str:
    """Names with the same value here can share a model, which `Instance.adapt` switches over.

    The public SNIP models are slow to build, and the four on a network differ in one row.
    """
    return re.sub(r"^(snip-\d+)-\d+$", r"\1", name)


def _match(name: str, forms: dict[str, Callable], *leading: Path) -> Callable | None:
    """The function whose form fits the name, with the name's numbers as its arguments."""
    for form, function in forms.items():
        pattern = re.sub("[A-Z]+", r"(\\d+)", form.replace("SHARE", r"(\d+(?:\.\d+)?)"))
        if found := re.fullmatch(pattern, name):
            numbers = [float(text) if "." in text else int(text) for text in found.groups()]
            return partial(function, *leading, *numbers)
    return None
