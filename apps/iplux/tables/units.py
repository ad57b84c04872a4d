"""The unit that a heading states."""

import re
import unicodedata
import warnings

from iplux_core.errors import InputError

MONEY = "¤"
"""Stands for any currency in a `spelt` unit."""
CENTS = ("c", "ct", "cent", "cents", "¢", "p", "øre", "öre")
ANY_MONEY = rf"(?!(?:{'|'.join(CENTS)}|[kmt](?:{MONEY}|eur|usd)|[kmgt]?wh?|p\.?u\.?|%)(?:/|$))[^/\d]{{0,5}}"
"""A pattern for whole units of a currency, known or not."""

_CURRENCY = (
    r"(?:us|a|c|nz|r)?\$|[€£¥₹]|(?<![a-z])(?:euros?|eur|usd|dollars?|gbp|chf|[dns][koe]k|pln|czk|huf|aud|cad"
    r"|nzd|inr|rs\.?|cny|rmb|yuan|jpy|krw|brl|zar|mxn|rub|m\.?u\.?)(?![a-z])"
)
_SPELLINGS = (
    (r"^in |[ ,]+(?:net|gross|avg|average|mean|ac|dc)$|(?<=w)_?el?$", ""),
    (r"(?<![a-z])(?:(k)ilo|(m)ega|(g)iga|(t)era)?watts?[ -]?(?:(h)ours?)?", r"\1\2\3\4w\5"),
    (r"\bper\b ?(?!cent|unit)", "/"),
    (r"\b(?:hours?|hr)\b|(?<=[w2])hr\b", "h"),
    (r"per ?cent", "%"),
    (_CURRENCY, MONEY),
    (r"[\s^*·()]|(?<=[w2])-(?=h)", ""),
)
_MEASURE = re.compile(
    rf"(?<![a-z])(?:[kmgt]?(?:wh?|var?h?|j)|p\.?u|hp|(?:mm)?btu|cents?|ct)(?![a-z])|[%/¢{MONEY}]"
)


def spelt(unit: str) -> str:
    """One spelling for each unit: `EUR per megawatt-hour` is `¤/mwh`."""
    text = unicodedata.normalize("NFKC", unit).casefold().strip()
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def bracketed(heading: str) -> str:
    """What stands in brackets at the end of a heading."""
    found = re.search(r"[(\[](.*)[)\]]$", heading.strip())
    return found[1].strip() if found else ""


def check_unit(heading: str, understood: str, wanted: str) -> None:
    """Refuse a unit that is not `understood`, a pattern for it as `spelt`. Name any other remark."""
    unit = spelt(stated := bracketed(heading))
    if unit in ("", "-") or re.fullmatch(understood, unit):
        return
    if _MEASURE.search(unit):
        raise InputError(f"column '{heading}': convert it to {wanted}.")
    warnings.warn(f"column '{heading}' is read in {wanted}, whatever '{stated}' means.", stacklevel=2)
