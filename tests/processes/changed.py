from tests.iplux_core.changing import check, check_known, regrown, updated

check([updated(seed) for seed in range(3)])
check([regrown(seed, agents=29) for seed in range(10)])
check_known(71)
