"""DC dispatch of every PGLib case with default settings, the largest against Clarabel at 1e-9.

    python docs/benchmarks/pglib_all.py
"""

import re
import resource
import statistics
import sys
from collections import Counter

from ac_dispatch import published
from speed_dispatch import QP
from timing import heading, row

import iplux

LARGEST = "case78484_epigrids"


def main():
    statuses, iterations, costs = Counter(), [], {}
    heading("Case", "Status", "Iterations", "Seconds", "Peak memory so far (GB)")
    for name in sorted(published(), key=lambda name: int(re.search(r"\d+", name)[0])):
        result = iplux.dispatch.solve(f"pglib:{name}")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(name, result.status, result.iterations, f"{result.seconds:.1f}", f"{peak:.1f}")
        statuses[str(result.status)] += 1
        iterations.append(result.iterations)
        costs[name] = result.cost
        del result
    error = abs(costs[LARGEST] / QP(iplux.dispatch.read(f"pglib:{LARGEST}")).clarabel(1e-9) - 1)
    print(f"\n{dict(statuses)}; iterations: median {statistics.median(iterations):.0f}, most {max(iterations)}")
    print(f"The cost of {LARGEST} is within {error:.0e} of Clarabel's.")
    return error > 1e-5 or bool(statuses.keys() - {"optimal", "infeasible"})


if __name__ == "__main__":
    sys.exit(main())
