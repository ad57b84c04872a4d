"""A warm start for the period that enters the horizon, from two periods of the last plan that resemble it.

While the same limits bind, a period's solution is affine in its data, so the mix is nearly exact.
"""

import numpy as np

from iplux.dispatch.grid import Numbers
from iplux.dispatch.profiles.profile import Profile

FAR_PENALTY = 0.01
"""Makes a near period win over a far one that fits as well."""


def resembling(profile: Profile, now: int, periods: int) -> Numbers:
    """Weights on the last plan's periods that add up to 1, and whose mix is close to the entering one."""
    planned, entering = _data(profile, max(now - 1, 0), periods), _data(profile, now, periods)[-1]
    distance = ((planned - entering) ** 2).sum(axis=1)
    nearest = np.flatnonzero(distance == distance.min())[-1]
    ways, wanted = planned - planned[nearest], entering - planned[nearest]
    length = (ways**2).sum(axis=1)
    share = np.clip(ways @ wanted / np.where(length > 0, length, 1), -1, 1)
    miss = ((share[:, None] * ways - wanted) ** 2).sum(axis=1) + FAR_PENALTY * abs(share) * length
    other, weights = miss.argmin(), np.zeros(len(planned))
    weights[nearest] = 1 - share[other]
    weights[other] += share[other]
    return weights


def _data(profile: Profile, now: int, periods: int) -> Numbers:
    return np.hstack([*profile.outlook(now, periods), profile.price_outlook(now, periods)[:, profile.priced]])
