"""The fields that a MATPOWER `.m` file assigns."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from iplux.dispatch.grid import Numbers
from iplux.dispatch.readers.matpower.expressions import NotUnderstoodError, assign, evaluate
from iplux.tables.files import check_size, read_text
from iplux_core.errors import InputError, naming

# A quote straight after a value is a transpose, not the start of a string.
_STRING = r"""'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|%.*|#.*|\.\.\..*\n?")
_BRACKET = re.compile(rf"{_STRING}|\[|\]|\(|\)|\{{|\}}")
_BRACKET_OR_END = re.compile(rf"{_BRACKET.pattern}|[;,\n]")
# Stands for a line end after `...`: white space that still counts as a line.
_CONTINUED = "\v"


def _numbered(names: str, *numbers: int) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What each of MATPOWER's index functions returns, in order.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        *(*range(1, 5), *range(1, 18)),
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        *(*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        *(*range(1, 11), *range(22, 26), *range(11, 22)),
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", 1, 2, *range(1, 6)),
}


def read_fields(path: Path) -> dict[str, Any]:
    """Matrices as arrays, and each cell array as the list of its rows' first strings."""
    variables: dict[str, Any] = {}
    prefix, returned = "mpc.", list[str]()
    for count, (line, statement) in enumerate(_statements(_without_comments(read_text(path, warn=False)))):
        if count == 0 and (header := re.match(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=)?", statement)):
            # Version 1 of the format returns its matrices one by one.
            prefix = f"{header[1]}." if header[1] else ""
            returned = re.findall(r"\w+", statement.partition("=")[0])[1:]
        elif statement in ("return", "end", "endfunction"):
            break
        else:
            _interpret(statement, line, variables)
    if len(returned) > 1:
        return {name: value for name, value in variables.items() if name in returned}
    return {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}


def _without_comments(text: str) -> str:
    def code(match: re.Match[str]) -> str:
        return match[0] if match[0][0] in "'\"" else _CONTINUED if match[0][0] == "." else ""

    return _STRING_OR_COMMENT.sub(code, _without_block_comments(text.replace(_CONTINUED, " ")))


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        if mark := _BLOCK_COMMENT_MARK.match(line):
            depth = max(0, depth + (1 if mark[1] == "{" else -1))
        elif depth:
            lines[number] = ""
    return "\n".join(lines)


def _line_ends(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _statements(code: str) -> Iterator[tuple[int, str]]:
    code += "\n"
    line, start, position, depth = 1, 0, 0, 0
    while mark := (_BRACKET if depth else _BRACKET_OR_END).search(code, position):
        position = mark.end()
        if mark[0] in "([{":
            depth += 1
        elif mark[0] in ")]}":
            depth = max(0, depth - 1)
        elif mark[0] in ";,\n":
            if statement := code[start : mark.start()].strip():
                yield line, statement
            line, start = line + _line_ends(code[start:position]), position
    if depth:
        raise InputError(f"line {line}: a bracket is never closed. Is the file cut short?")


def _interpret(statement: str, line: int, variables: dict[str, Any]) -> None:
    target, _, source = (part.strip() for part in statement.partition("="))
    is_name = re.fullmatch(r"[A-Za-z][\w.]*", target)
    if is_name and source.startswith("[") and source.endswith("]") and not re.search(r"['\"]", source):
        variables[target] = _matrix(source[1:-1], line, variables, ragged=target.endswith("cost"))
        return
    with naming(f"line {line}"):
        if statement == "define_constants":
            for constants in _INDEX_FUNCTIONS.values():
                variables.update({name: np.full((1, 1), float(k)) for name, k in constants.items()})
        elif source in _INDEX_FUNCTIONS and target.startswith("["):
            outputs = zip(re.findall(r"[\w~]+", target), _INDEX_FUNCTIONS[source].values(), strict=False)
            variables.update({name: np.full((1, 1), float(k)) for name, k in outputs})
        elif is_name and re.fullmatch(rf"{_STRING}|\{{.*\}}", source, re.DOTALL):
            variables[target] = _first_strings(source)
        elif is_name and source:
            variables[target] = evaluate(source, variables)
        elif source and target.endswith(")"):
            assign(target, evaluate(source, variables), variables)
        else:
            raise NotUnderstoodError(statement)


def _first_strings(source: str) -> list[str]:
    rows: list[list[str]] = [[]]
    for token in re.findall(rf"{_STRING}|[;\n]", source):
        if token in ";\n":
            rows.append([])
        else:
            rows[-1].append(token[1:-1].replace("''", "'").strip())
    rows = [row for row in rows if row]
    return rows[0] if len(rows) == 1 else [row[0] for row in rows]


def _matrix(body: str, line: int, variables: dict[str, Any], *, ragged: bool) -> Numbers:
    """Rows of unequal length, where allowed, are filled with NaN."""
    rows: list[list[float]] = []
    for text in body.replace(",", " ").split("\n"):
        for cells in filter(None, map(str.split, text.split(";"))):
            try:
                rows.append(list(map(float, cells)))
            except ValueError:
                with naming(f"line {line}"):
                    rows.append([_entry(cell, variables) for cell in cells])
            if len(cells) != len(rows[0]) and not ragged:
                raise InputError(
                    f"line {line}: this row has {len(cells)} numbers, but the first has {len(rows[0])}."
                )
        line += 1 + text.count(_CONTINUED)
    width = max(map(len, rows), default=0)
    check_size(8 * width * len(rows), "a matrix")
    return np.array([row + [np.nan] * (width - len(row)) for row in rows]).reshape(len(rows), width)


def _entry(cell: str, variables: dict[str, Any]) -> float:
    try:
        return evaluate(cell, variables).item()
    except ValueError:
        raise InputError(f"'{cell[:40]}' is not a number.") from None
