"""Known optima of the public instances, each good to a relative tolerance of 1e-4."""

SNIP_BUDGETS = (30, 50, 70, 90)
LLA_SHARES = ("0.2", "0.5", "1")

# By network, then by budget. From the logs that Chen and Luedtke published at
# https://github.com/rchen234/SIP_LAG. They give 0.127027 for network 2 with a budget of 90, where
# tests/benchmarks/test_references.py holds a better solution.
_SNIP = (
    (0.216429, 0.182439, 0.150108, 0.121485),
    (0.207121, 0.175512, 0.135959, 0.113353),
    (0.219753, 0.184592, 0.151452, 0.126795),
    (0.215769, 0.176712, 0.144558, 0.120523),
    (0.218695, 0.186259, 0.147171, 0.122434),
)

# No optima are published for LLA or CAP. These come from a prototype of this solver, which
# shares no code with it and stopped at a gap of 1e-4.
_LLA = {
    "150-12": (11000.80, 11137.78, 11137.78),
    "350-12": (22267.45, 22398.76, 22398.76),
    "150-16": (11890.87, 12022.64, 12022.64),
    "350-16": (21281.29, 21372.05, 21372.05),
    "150-20": (11248.64, 11340.76, 11340.76),
    "350-20": (20209.54, 20219.37, 20219.37),
}
_CAP = {"cap101": 733827.32, "cap102": 788996.98, "cap103": 822072.54, "cap104": 839963.38}
# The rebuilt instances have only this solver's own values, which guard against a change.
_REBUILT = {
    110: (776746.52, 854079.94, 924079.94, 1029079.94),
    120: (732044.73, 788405.29, 828651.98, 876057.65),
    130: (731020.61, 784523.45, 821857.56, 851342.01),
}

#: The instances of the paper, by their names in the catalog.
PAPER = {
    **{
        f"snip-{network}-{budget}": value
        for network, values in enumerate(_SNIP)
        for budget, value in zip(SNIP_BUDGETS, values, strict=True)
    },
    **{
        f"lla-{file}-{share}": value
        for file, values in _LLA.items()
        for share, value in zip(LLA_SHARES, values, strict=True)
    },
    **_CAP,
    **{
        f"cap{base + k}": value
        for base, values in _REBUILT.items()
        for k, value in enumerate(values, 1)
    },
}
