"""How large a control problem may be. Anything larger is refused before time is spent on it."""

from iplux_core import InputError
from iplux_core.numerics.memory import require_memory

LONGEST_HORIZON, MOST_VARIABLES, MOST_STEPS = 20_000, 2_000_000, 10_000_000
MOST_SUBSYSTEMS, LARGEST_FILE, LARGEST_TABLE = 100_000, 50_000_000, 100_000_000


def require_plan(horizon: int, variables: int, entries: int = 0) -> None:
    """Each period has so many `variables`, and so many further `entries` in its rows."""
    subject = f"a horizon of {horizon:,} over {variables:,} variables"
    way_out = "Choose a shorter horizon or a smaller plant."
    periods = min(int(horizon), 10**100)  # so that it fits a float
    require_memory(1.7 * periods * variables, periods * (entries + variables), subject, way_out)
    require_at_most(periods, LONGEST_HORIZON, "periods in the horizon", "Choose a longer dt.")
    require_at_most(periods * variables, MOST_VARIABLES, f"variables in {subject}", way_out)


def require_at_most(count: int, limit: int, what: str, way_out: str) -> None:
    if count > limit:
        raise InputError(f"there are {count:,} {what}, and the limit is {limit:,}. {way_out}")
