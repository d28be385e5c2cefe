"""The field: what people decompose, beyond the paper's three families."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.field import chronological, location, networks, nonlinear, others, planning, sectors
from benchmarks.models.two_stage import Instance
from pyomo_isparse import read_smps


@dataclass
class Case(Instance):
    build: Callable[..., pyo.ConcreteModel]
    #: A string among these is a file in the data folder.
    arguments: tuple
    #: Published, or else from a separate prototype; to 1e-4.
    optimum: float | None = None
    sense: int = pyo.minimize
    folder: Path = Path()

    @property
    def files(self) -> list[Path]:
        return [self.folder / given for given in self.arguments if isinstance(given, str)]

    def model(self) -> pyo.ConcreteModel:
        return self.build(*self.files, *self.arguments[len(self.files) :])


CASES = {
    "sslp-10-50-1000": Case(read_smps, ("SMPS/sslp_10_50_1000.sto",), -351.711),
    "sslp-15-45-15": Case(read_smps, ("SMPS/sslp_15_45_15.sto",), -253.6),
    "sslp-40-50-50": Case(location.server_location, ("SSLP/sslp2_40_50_50.txt",), -372.94),
    "sslp-20-100-50": Case(location.server_location, ("SSLP/sslp2_20_100_50.txt",), -883.24),
    "dcap-243-200": Case(read_smps, ("SMPS/dcap243_200.sto",), 2322.495),
    "dcap-332-500": Case(read_smps, ("SMPS/dcap332_500.sto",), 1588.813),
    "smkp-2": Case(read_smps, ("SMPS/smkp_2.sto",), 9001.3),
    "sizes-10": Case(read_smps, ("SMPS/sizes10.sto",), 224564.3),
    "semi-2": Case(read_smps, ("SMPS/semi2.sto",), None),
    "facilities-25-50-128": Case(
        location.stochastic_facilities, ("SCFLP/f25-c50-s128-r3-2.json",), 43936.92
    ),
    "facilities-100-100-32": Case(
        location.stochastic_facilities, ("SCFLP/f100-c100-s256-r5-2.json", 32), None
    ),
    "uncapacitated-250": Case(location.uncapacitated, ("UFL/ga250c-2",), 330728),
    "p-median-700": Case(location.p_median, (700, 12), 75756),
    "covering-50000": Case(location.covering, (100, 50000, 15), 2125230, pyo.maximize),
    "netdes-10-30-H": Case(networks.network_design, ("NETDES/network-10-30-H-01.dat",), 103313.3),
    "netdes-30-10-L": Case(networks.network_design, ("NETDES/network-30-10-L-01.dat",), 86584.8),
    "netdes-30-20-L": Case(networks.network_design, ("NETDES/network-30-20-L-04.dat",), 161317.9),
    "commodities-r04": Case(networks.commodity_design, ("MCND/r04.5.dow", 64), 46768.89),
    "commodities-r09": Case(networks.commodity_design, ("MCND/r09.3.dow", 32), None),
    "expansion-lp": Case(planning.power_expansion, (6, 26, False), 3638435500),
    "expansion-lumpy": Case(planning.power_expansion, (6, 26, True), None),
    "commitment-30-50": Case(planning.unit_commitment, (30, 50), None),
    "lots-6-12-100": Case(planning.lot_sizing, (6, 12, 100), None),
    "farmer-10000": Case(planning.farmer, (12, 10000), 31328.92),
    "storm-1000": Case(read_smps, ("SLP/storm/stormg2-1000.sto",), 15802590),
    "cargo-4096": Case(read_smps, ("SLP/cargo/4node-4096.sto",), 446.85625),
    "rand-2000": Case(read_smps, ("SLP/rand/rand1-2000.sto",), 244.159),
}
#: Other seeds and sizes of the generated families that stay open.
SIBLINGS = {
    "commitment-20-30": Case(planning.unit_commitment, (20, 30, 2)),
    "commitment-30-25": Case(planning.unit_commitment, (30, 25, 3)),
    "commitment-40-40": Case(planning.unit_commitment, (40, 40, 4)),
    "lots-4-14-60": Case(planning.lot_sizing, (4, 14, 60, 2)),
    "lots-8-10-50": Case(planning.lot_sizing, (8, 10, 50, 3)),
    "lots-5-24-30": Case(planning.lot_sizing, (5, 24, 30, 4)),
}
OTHERS = {
    "hubs-25": Case(others.hubs, (25,)),
    "surgery-20-200": Case(others.surgery, (20, 7, 200)),
    "relief-30-200": Case(others.relief, (30, 200)),
    "portfolio-40-3000": Case(others.portfolio, (40, 3000)),
    "fleet-4-100": Case(others.fleet, (4, 6, 100)),
}
_YEAR = "ENERGY/model-energy"
#: The oemof cases and heat-network need oemof.solph.
PLANNING = {
    "country": Case(chronological.one_country, (_YEAR,), 8078135675),
    "power-3-874": Case(chronological.power_system, (3, 874)),
    "power-3-2184": Case(chronological.power_system, (3, 2184), 1992642664),
    "power-3-2184-firm": Case(chronological.power_system, (3, 2184, False, False)),
    "power-3-2184-lumpy": Case(chronological.power_system, (3, 2184, True)),
    "power-3-8736": Case(chronological.power_system, (3, 8736)),
    "power-8-2184": Case(chronological.power_system, (8, 2184)),
    "oemof": Case(chronological.oemof_plan, (_YEAR,), 4503162088),
    "oemof-capped": Case(chronological.oemof_plan, (_YEAR, False, 0.1), 5274187710),
    "oemof-lumpy": Case(chronological.oemof_plan, (_YEAR, True), 4771181901),
    "factory": Case(sectors.factory, (20, 6, 1095)),
    "river-basin": Case(sectors.river_basin, (6, 3650), None, pyo.maximize),
    "heat-network": Case(sectors.heat_network, (8760,)),
}
CONVEX = {
    "squares-40-200": Case(nonlinear.quadratic_facilities, (40, 200)),
    "squares-100-400": Case(nonlinear.quadratic_facilities, (100, 400)),
    "dispatch-60-200": Case(nonlinear.quadratic_dispatch, (60, 200)),
    "congested-20-40-30": Case(nonlinear.congested_sites, (20, 40, 30)),
    "share-100-1000": Case(nonlinear.market_share, (100, 1000, 10), None, pyo.maximize),
    "utility-50-100": Case(nonlinear.expected_utility, (50, 100), 0.08584146),
    "power-3-2184-squares": Case(nonlinear.power_with_heat_rates, (3, 2184)),
}
LARGER = {"sslp-40-50-200": Case(location.server_location, ("SSLP/sslp2_40_50_200.txt",), -381.46)}
