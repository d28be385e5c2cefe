import pyomo.environ as pyo

if "highs" not in pyo.SolverFactory:  # Pyomo 6.9.1 has HiGHS through APPSI alone
    pyo.SolverFactory.register("highs")(pyo.SolverFactory.get_class("appsi_highs"))
