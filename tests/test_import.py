import subprocess
import sys

HEAVY = {"numba", "llvmlite", "highspy", "pyscipopt", "gurobipy", "cplex", "xpress"}


def modules_after(code):
    """The top-level packages in a fresh interpreter that has run `code`."""
    script = f"{code}\nimport sys\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stdout.split()}


def test_import_loads_neither_numba_nor_a_solver():
    loaded = modules_after("import pyomo_isparse")
    assert "pyomo_isparse" in loaded
    assert not loaded & HEAVY
    ours = loaded - modules_after("import pyomo.environ")
    assert not ours & {"pandas", "matplotlib", "mpi4py"}


def test_the_plugins_are_registered_without_them():
    loaded = modules_after(
        "import pyomo.environ as pyo, pyomo_isparse\n"
        "assert 'isparse' in pyo.SolverFactory\n"
        "assert 'isparse.strengthen' in pyo.TransformationFactory\n"
        "assert 'isparse.benders' in pyo.TransformationFactory\n"
        "pyo.SolverFactory('isparse')"
    )
    assert not loaded & HEAVY
