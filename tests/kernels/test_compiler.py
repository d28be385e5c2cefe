from pyomo_isparse.kernels.compiler import kernel


def test_a_kernel_runs_where_it_cannot_be_cached():
    # numba has no place for the cache of a function without a file, as with read-only folders.
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert kernel(namespace["double"])(21) == 42
