import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

from iplux import InputError
from iplux.mpc import Plant, Subsystem

A = np.array([[0, 1, 0], [-2, -0.3, 1], [0.5, 0, -1.0]])
B = np.array([[0, 0], [1, 0.2], [0, 2.0]])
E = np.array([[0], [0.7], [0]])
CUT = [[0, 1], [2]], [[0], [1]]


def held(A, B, dt):
    return scipy.signal.cont2discrete((A, B, np.eye(len(A)), 0), dt)[:2]


def assert_same(plant, expected):
    assert plant.dt == expected.dt
    for name in "ABE":
        np.testing.assert_allclose(
            getattr(plant, name).toarray(), getattr(expected, name).toarray(), atol=1e-14
        )
    np.testing.assert_array_equal(plant.states.owner, expected.states.owner)
    np.testing.assert_array_equal(plant.inputs.owner, expected.inputs.owner)


@pytest.mark.parametrize("continuous", [False, True])
def test_every_way_to_state_a_plant_gives_the_same(continuous):
    control = pytest.importorskip("control")
    expected = Plant.from_matrices(A, B, *CUT, 0.3, E=E, continuous=continuous)
    first = Subsystem("a", A[:2, :2], [0, 1], [0, 0.7], {"b": [0, 1]}, {"b": [0, 0.2]}, states=["p", "v"])
    one_by_one = Plant.from_subsystems(
        [first, Subsystem("b", -1, 2, A_from={"a": [0.5, 0]})], 0.3, continuous=continuous
    )
    assert one_by_one.states.names == ["a.p", "a.v", "b.x0"]
    assert_same(one_by_one, expected)
    assert_same(
        Plant.from_matrices(sp.csc_matrix(A), sp.coo_array(B), *CUT, 0.3, E=E, continuous=continuous),
        expected,
    )
    system = control.ss(A, np.hstack([E, B]), np.eye(3), 0, 0 if continuous else 0.3)
    assert_same(Plant.from_control(system, CUT[0], [[1], [2]], 0.3 if continuous else None), expected)


def test_a_subsystem_is_held_with_its_neighbours_as_inputs_and_the_whole_exactly():
    plant, x, u = Plant.from_matrices(A, B, *CUT, 0.3, E=E, continuous=True), np.array([1, 2, 3.0]), [0.5, -1]
    own, driven = held(A[:2, :2], np.hstack([A[:2, 2:], B[:2], E[:2]]), 0.3)
    np.testing.assert_allclose(sp.hstack([plant.A, plant.B, plant.E]).toarray()[:2], np.hstack([own, driven]))
    free, driven = held(A, np.hstack([B, E]), 0.3)
    np.testing.assert_allclose(plant.advance(x, u, [2]), free @ x + driven @ [*u, 2])


def test_a_large_continuous_plant_stays_sparse():
    size = 600
    heat, each = (
        sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size)),
        np.arange(size)[:, None],
    )
    plant = Plant.from_matrices(heat, sp.eye_array(size), each, each, 0.5, continuous=True)
    assert (plant.A.nnz, plant.B.nnz) == (heat.nnz, size)
    mode = np.sin(np.pi * 200 * np.arange(1, size + 1) / (size + 1))
    decay = np.exp(0.5 * (2 * np.cos(np.pi * 200 / (size + 1)) - 2))
    np.testing.assert_allclose(plant.advance(mode, np.zeros(size)), decay * mode, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": A[:2]}, r"A has shape \(2, 3\)"),
        ({"A": A * np.nan}, "A is NaN"),
        ({"B": B.T}, r"B has shape \(2, 3\)"),
        ({"states": [0, 1, 2]}, "a list of indices for each subsystem"),
        ({"states": [[0, 1], [3]]}, "indices run from 0 to 2"),
        ({"states": [[0, 1], [1, 2]]}, "index 1 more than once"),
        ({"inputs": [[0], []]}, "index 1 under no subsystem"),
        ({"inputs": [[0, 1]]}, "states lists 2 subsystems and inputs 1"),
        ({"dt": 0}, "dt must be a positive number"),
        ({"names": ["a", "a"]}, "'a' twice"),
        ({"A": 1e4 * np.eye(3), "continuous": True}, "overflow"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Plant.from_matrices(**{"A": A, "B": B, "states": CUT[0], "inputs": CUT[1]} | changes)


def test_a_control_system_needs_states_and_one_sampling_period():
    control = pytest.importorskip("control")
    for system, dt, message in [
        (control.nlsys(lambda t, x, u, _: x, states=3, inputs=2), 1, "Plant.from_function"),
        (control.ss(A, B, np.eye(3), 0), None, "no sampling period"),
        (control.ss(A, B, np.eye(3), 0, 0.1), 0.2, "sampled every 0.1 s"),
    ]:
        with pytest.raises(InputError, match=message):
            Plant.from_control(system, *CUT, dt)
