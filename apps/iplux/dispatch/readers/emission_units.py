"""The units that the headings of an emission curve may state."""

import re
from collections.abc import Sequence

from iplux.tables.units import bracketed, check_unit, spelt
from iplux_core.errors import InputError, listing

_AMOUNT = "[^/%]*"
_UNITS = (
    (f"{_AMOUNT}(/h)?", "an amount per hour"),
    (f"{_AMOUNT}(/mw/?h?|/h/?mw)?", "an amount per MWh"),
    (f"{_AMOUNT}(/h?/?mwh?2/?h?)?", "an amount per MW²h"),
    (f"{_AMOUNT}(/h)?", "an amount per hour"),
    ("1?/mw|mw[-−]1", "1/MW"),
)


def check_emission_units(headings: Sequence[str | None]) -> None:
    """Those of alpha to lambda. Any measure of the amount will do, if all use the same."""
    amounts = {}
    for heading, unit in zip(headings, _UNITS, strict=True):
        if heading:
            if re.search(r"(?i)\bp\.?u\b", bracketed(heading)):
                raise InputError(f"column '{heading}': convert it to {unit[1]}.")
            check_unit(heading, *unit)
            if amount := re.match(
                r"(kg|g|lb|kt|t)(?:s|on(?:ne)?s?)?(?:co2|nox|so2|/|$)", spelt(bracketed(heading))
            ):
                amounts[amount[1]] = f"'{heading}'"
    if len(amounts) > 1:
        raise InputError(f"the columns {listing(amounts.values())} differ in their unit of mass. Use one.")
