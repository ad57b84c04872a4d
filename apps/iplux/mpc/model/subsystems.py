"""A plant stated subsystem by subsystem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from iplux.mpc.model.delays import by_input
from iplux.mpc.model.matrices import Matrix, Tile, as_block, as_matrix, tiled
from iplux.mpc.model.variables import Variables, as_names
from iplux_core import InputError
from iplux_core.arrays import Index, Numbers, Vector, as_numbers, as_vector
from iplux_core.errors import naming


@dataclass(frozen=True, eq=False)
class Subsystem:
    """x⁺ = A x + B u + E d + Σ A_from[j] x_j + Σ B_from[j] u_j, over neighbours j by name.

    Its outputs are y = C x + D u + Σ C_from[j] x_j. `states`, `inputs`, `disturbances` and `outputs` name
    the entries of x, u, d and y. `delays` are the seconds after which each input acts, here and on
    neighbours, or a matrix with one for each entry of B.
    """

    name: str
    A: Numbers
    B: Numbers = None
    E: Numbers = None
    A_from: Mapping[str, Numbers] = field(default_factory=dict)
    B_from: Mapping[str, Numbers] = field(default_factory=dict)
    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    disturbances: Sequence[str] | None = None
    C: Numbers = None
    C_from: Mapping[str, Numbers] = field(default_factory=dict)
    outputs: Sequence[str] | None = None
    delays: Numbers = None
    D: Numbers = None


def assemble(
    subsystems: Sequence[Subsystem], units: Mapping[str, str]
) -> tuple[list[str], list[Matrix], list[Variables], Matrix | None]:
    """The subsystems' names; A, B, E and C; the states, inputs, disturbances and outputs; the delays."""
    if not subsystems or not all(isinstance(subsystem, Subsystem) for subsystem in subsystems):
        raise InputError("a plant needs a list of one or more Subsystem objects")
    names = as_names([subsystem.name for subsystem in subsystems], None, "the subsystems' names")
    own = [_own_blocks(subsystem) for subsystem in subsystems]
    x, u, d = (_places([blocks[k].shape[1] for blocks in own]) for k in range(3))
    y = _places([len(blocks[3]) for blocks in own])
    matrices = []
    for k, (letter, rows, columns) in enumerate((("A", x, x), ("B", x, u), ("E", x, d), ("C", y, x))):
        by_name = dict(zip(names, columns, strict=True))
        tiles: list[Tile] = []
        for i, subsystem in enumerate(subsystems):
            tiles.append((rows[i], columns[i], own[i][k]))
            if letter != "E":
                with naming(f"subsystem {names[i]!r}"):
                    tiles += _coupling_tiles(subsystem, f"{letter}_from", rows[i], by_name)
        matrices.append(
            tiled([tile for tile in tiles if tile[2].size], (sum(map(len, rows)), sum(map(len, columns))))
        )
    kinds = ("x", "states", x), ("u", "inputs", u), ("d", "disturbances", d), ("y", "outputs", y)
    variables = [_variables(subsystems, names, *kind, units) for kind in kinds]
    return names, matrices, variables, _delays(subsystems, matrices[1], x, u)


def feedthrough(subsystems: Sequence[Subsystem]) -> tuple[Matrix | None, Vector | None]:
    """D, and the delay of each input in it."""
    if all(subsystem.D is None for subsystem in subsystems):
        return None, None
    parts, seconds = [], []
    for subsystem in subsystems:
        _, B, _, C = _own_blocks(subsystem)
        shape = len(C), B.shape[1]
        with naming(f"subsystem {subsystem.name!r}"):
            parts.append(Matrix(shape) if subsystem.D is None else as_matrix(subsystem.D, *shape, "D"))
            delays = by_input(Matrix(B), subsystem.delays, parts[-1])
            seconds.append(as_vector(0 if delays is None else delays, shape[1], "delays"))
    return Matrix(sp.block_diag(parts)), np.concatenate(seconds)


def sizes(subsystems: Sequence[Subsystem]) -> list[list[int]]:
    """How many states, inputs, disturbances and outputs each subsystem has."""
    counts = [(len(A), B.shape[1], E.shape[1], len(C)) for A, B, E, C in map(_own_blocks, subsystems)]
    return np.transpose(counts).tolist()


def _variables(
    subsystems: Sequence[Subsystem],
    names: list[str],
    letter: str,
    title: str,
    places: list[Index],
    units: Mapping[str, str],
) -> Variables:
    kinds: list[str] = []
    for name, subsystem, own in zip(names, subsystems, places, strict=True):
        if (given := getattr(subsystem, title)) is None:
            kinds += [f"{letter}{j}" for j in range(len(own))]
        else:
            kinds += as_names(given, len(own), f"subsystem {name!r}: the names of the {title}")
    owner = np.repeat(np.arange(len(names)), [len(own) for own in places])
    full_names = [f"{names[i]}.{kind}" for i, kind in zip(owner.tolist(), kinds, strict=True)]
    return Variables(full_names, kinds, [units.get(kind, "") for kind in kinds], owner)


def _own_blocks(subsystem: Subsystem) -> tuple[Vector, Vector, Vector, Vector]:
    with naming(f"subsystem {subsystem.name!r}"):
        A = subsystem.A if hasattr(subsystem.A, "shape") else as_numbers(subsystem.A, "A")
        size = max(A.shape[0], 1) if A.shape else 1
        B, E = (
            np.zeros((size, 0)) if given is None else as_block(given, size, None, what)
            for given, what in ((subsystem.B, "B"), (subsystem.E, "E"))
        )
        C = np.zeros((0, size)) if subsystem.C is None else as_matrix(subsystem.C, None, size, "C").toarray()
        return as_block(A, size, size, "A"), B, E, C


def _delays(subsystems: Sequence[Subsystem], B: Matrix, x: list[Index], u: list[Index]) -> Matrix | None:
    if all(subsystem.delays is None for subsystem in subsystems):
        return None
    each, tiles = np.zeros(B.shape[1]), []
    for subsystem, rows, columns in zip(subsystems, x, u, strict=True):
        what = f"subsystem {subsystem.name!r}: delays"
        given = as_numbers(0 if subsystem.delays is None else subsystem.delays, what)
        if given.ndim < 2:
            each[columns] = as_vector(given, len(columns), what)
        else:
            tiles.append((rows, columns, as_block(given, len(rows), len(columns), what)))
    return Matrix(B.astype(bool).multiply(each)) + tiled(tiles, B.shape)


def _places(sizes: list[int]) -> list[Index]:
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def _coupling_tiles(subsystem: Subsystem, what: str, rows: Index, columns: dict[str, Index]) -> list[Tile]:
    given, tiles = getattr(subsystem, what), []
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must give a matrix for each neighbour's name")
    for name, block in given.items():
        if str(name) not in columns or name == subsystem.name:
            raise InputError(f"{what} names {name!r}, but no other subsystem has that name")
        theirs = columns[str(name)]
        tiles.append((rows, theirs, as_block(block, len(rows), len(theirs), f"{what}[{name!r}]")))
    return tiles
