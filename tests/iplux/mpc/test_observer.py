import numpy as np
import pytest

from iplux import mpc
from iplux_core import InputError
from tests.iplux.mpc.test_features import carts, shell


def rooms(gain=1.0, count=3, unit=1.0):
    """Air and wall of each room, in kelvin; only the air is measured."""
    path = np.eye(count, k=1) + np.eye(count, k=-1)
    A = np.kron(np.eye(count), [[0.7, 0.25], [0.05, 0.93]]) + np.kron(
        0.02 * (path - np.diag(path.sum(1))), np.diag([1, 0])
    )
    B, E = np.kron(np.eye(count), [[0.5 * gain / unit], [0]]), np.tile([0.05, 0.02], count)
    return mpc.Plant.from_matrices(A, B, np.arange(2 * count).reshape(-1, 2), E=E, C=np.eye(2 * count)[::2])


@pytest.mark.parametrize(("gain", "unit"), [(0.8, 1.0), (1.2, 1e3)])
def test_a_gain_error_and_a_load_leave_no_offset(gain, unit):
    plant, aim = rooms(unit=unit), [293, 294, 295]
    controller = mpc.Controller(plant, 10, Q=0, R=0.1 / unit**2, Qy=1, u_bounds=(0, 8 * unit))
    run = {"y_ref": aim, "truth": rooms(gain, unit=unit), "disturbance": 278, "unknown_disturbance": -9}
    observer = mpc.Observer(plant)
    result = mpc.simulate(controller, np.full(6, 288), 130, observer=observer, **run)
    assert observer.local and result.status == "optimal"
    assert result.outputs.iloc[-1].to_numpy() == pytest.approx(aim, abs=1e-3)
    assert abs(mpc.simulate(controller, result.states.iloc[-1], 30, **run).outputs.iloc[-1] - aim).min() > 0.1


def test_the_fractionator_settles_with_wrong_gains_and_delays():
    plant, aim = shell(), [0.1, 0.12, 0.1]
    controller = mpc.Controller(plant, 30, Q=0, R=0.1, Qy=1, control_horizon=5, u_bounds=(-0.5, 0.5))
    result = mpc.simulate(
        controller, np.zeros(9), 200, y_ref=aim, truth=shell(1.2), observer=mpc.Observer(plant, local=False)
    )
    assert result.outputs.iloc[-1].to_numpy() == pytest.approx(aim, abs=1e-3)


def test_a_local_estimate_hears_only_its_neighbours():
    def estimate(far):
        observer, controller = (
            mpc.Observer(rooms(count=6), x0=0),
            mpc.Controller(rooms(count=6), 2, u_bounds=(0, 0)),
        )
        for _ in range(2):
            controller.step([1, 1, 1, 1, 1, far], observer=observer)
        return observer.x

    assert np.flatnonzero(estimate(1) != estimate(2)).tolist() == [8, 9, 10, 11]


def test_the_whole_plant_is_filtered_where_a_subsystem_sees_nothing():
    _, A, B = carts()
    plant = mpc.Plant.from_matrices(A, B, [[0, 1], [2, 3]], [[0], [1]], C=[[1, 0, 0, 0]])
    with pytest.warns(UserWarning, match="whole plant"):
        observer = mpc.Observer(plant)
    controller = mpc.Controller(plant, 10, Q=0.01, Qy=1, R=0.1)
    result = mpc.simulate(controller, [0, 0, 1, 0], 120, y_ref=1, observer=observer)
    assert not observer.local
    assert result.estimates.iloc[-1].to_numpy() == pytest.approx(result.states.iloc[-2], abs=1e-3)
    with pytest.raises(InputError, match="not stable"):
        mpc.Observer(plant, local=True)
    with pytest.raises(InputError, match="Measure more outputs"):
        mpc.Observer(mpc.Plant.from_matrices(np.eye(2), np.eye(2), C=[[1, 0]]))


def test_a_slower_observer_lets_less_noise_through():
    def jitter(periods):
        observer = mpc.Observer(rooms(), periods=periods)
        result = mpc.simulate(
            mpc.Controller(rooms(), 5, Q=0, Qy=1), np.zeros(6), 30, observer=observer, measurement_noise=0.1
        )
        return result.inputs.diff().std().mean()

    assert 0 < jitter(30) < jitter(1) / 3


def test_a_run_with_every_feature_resumes(tmp_path):
    def run(steps, **changes):
        controller = mpc.Controller(
            shell(), 14, Q=0, Qy=1, control_horizon=3, u_bounds=(-1, 1), fallback=True
        )
        options = {"y_ref": 0.2, "u_price": np.linspace(0, 0.1, 9)[:, None], "measurement_noise": 0.01}
        observer = mpc.Observer(shell(), local=False)
        return mpc.simulate(controller, np.zeros(9), steps, observer=observer, **options | changes)

    run(3, out=tmp_path)
    assert run(6, out=tmp_path, resume=True).inputs.equals(run(6).inputs)
    with pytest.raises(InputError, match="a price differs"):
        run(7, out=tmp_path, resume=True, u_price=0.5)
