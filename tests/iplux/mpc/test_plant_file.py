import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from iplux import InputError, mpc
from iplux_datasets.plants import PLANTS

TEXT = """\
format = "iplux-plant"
version = 1
dt = 0.5
continuous = true
horizon = 6
steps = 5

[[subsystems]]
name = "Süd"
states = ["p", "v"]
A = [[0, 1], [-1, -0.1]]
B = [0, 1]
E = [0, 1]
A_from.north = [0, 0.5]
Q = [[2, 1], [1, 2]]
x_min = [-inf, -0.2]
slack_weight = 50
x0 = [1, 0]
disturbance = { 2 = 0.3 }

[[subsystems]]
name = "north"
A = -1
B = 2
terminal = 7
rate_max = 0.1
u_previous = -0.2
x_ref = 0.8

[[limits]]
name = "total"
terms = { u0 = 1 }
upper = 0.4
shared = true

[[quadratic_limits]]
name = "heat"
terms = { north.u0 = 2 }
upper = 0.02

[[penalties]]
name = "apart"
terms = { "Süd.p" = 1, north.x0 = -1 }
l1 = 0.5
"""


@pytest.fixture(scope="module")
def expected():
    A, B = [[0, 1, 0], [-1, -0.1, 0.5], [0, 0, -1]], [[0, 0], [1, 0], [0, 2]]
    plant = mpc.Plant.from_matrices(A, B, [[0, 1], [2]], [[0], [1]], 0.5, E=[0, 1, 0], continuous=True)
    controller = mpc.Controller(
        plant,
        6,
        [[2, 1, 0], [1, 2, 0], [0, 0, 1]],
        terminal=[[2, 1, 0], [1, 2, 0], [0, 0, 7]],
        x_bounds=([-np.inf, -0.2, -np.inf], None),
        slack_weight=50,
        rate_bounds=(None, [np.inf, 0.1]),
        couplings=[
            mpc.Limit("total", u=[1, 1], upper=0.4, shared=True),
            mpc.QuadraticLimit("heat", u=[0, 2], upper=0.02),
            mpc.Penalty("apart", x=[1, 0, -1], l1=0.5),
        ],
    )
    signals = {"x_ref": [0, 0, 0.8], "disturbance": [[0], [0], [0.3]], "u_previous": [0, -0.2]}
    return mpc.simulate(controller, [1, 0, 0], 5, **signals).inputs.to_numpy()


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        json.dumps(tomllib.loads(TEXT)).replace("-Infinity", "null").encode("utf-8-sig"),
    ],
    ids=["toml", "windows", "json"],
)
def test_a_file_means_what_the_python_calls_do(tmp_path, expected, content):
    (tmp_path / "plant").write_bytes(content)
    inputs = mpc.run(tmp_path / "plant").inputs
    assert list(inputs) == ["Süd.u0", "north.u0"]
    np.testing.assert_allclose(inputs, expected, atol=1e-5)


def test_a_built_in_plant_can_be_saved_as_a_file(tmp_path):
    path = tmp_path / "areas.json"
    path.write_text(json.dumps({"format": "iplux-plant", "version": 1} | PLANTS["hycon2"].document()))
    pd.testing.assert_frame_equal(mpc.run(path, steps=8).states, mpc.run("hycon2", steps=8).states)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 3", "has version 3, but this IPLUX reads versions 1 to 2"),
        ('format = "iplux-plant"', "", "not a plant file"),
        ("dt = 0.5", "dt = 0,5", "not valid TOML.*line 3"),
        ("dt = 0.5", "", "dt is missing"),
        ("horizon", "horizont", "no setting 'horizont' here; did you mean 'horizon'"),
        ("continuous = true", 'continuous = "false"', "continuous must be true or false"),
        ("steps = 5", "riccati = true", "either riccati"),
        ("Q =", "q =", "subsystem 'Süd': .* did you mean 'Q'"),
        ("B = [0, 1]", "B = [0, 1, 2]", "subsystem 'Süd': B has shape"),
        ("[-1, -0.1]]", "[-1]]", "subsystem 'Süd': A must be real numbers in a regular array"),
        ("A_from.north", "A_from.nord", "A_from names 'nord'"),
        ("x0 = [1, 0]", "x0 = [1, nan]", "subsystem 'Süd': x0 is NaN"),
        ("{ 2 = 0.3 }", "{ later = 0.3 }", "disturbance must be a value, or a table"),
        ('name = "north"', 'name = "Süd"', "'Süd' twice"),
        ("north.x0", "north.x1", "no variable 'north.x1'; did you mean 'north.x0'"),
        ("[[limits]]", "[limits]", r"begin each with \[\[limits\]\]"),
        ("upper = 0.02", "", "'heat': upper is missing"),
    ],
)
def test_a_mistake_in_a_file_is_named(tmp_path, old, new, message):
    (tmp_path / "plant.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        mpc.run(tmp_path / "plant.toml")


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        ("hycon", {}, "neither a file nor a built-in plant. These are hycon2"),
        ("masses", {"size": 3}, "size is fixed"),
        ("chain", {"size": 0}, "from 1 to 100,000"),
        ("chain", {"horizont": 3}, "horizont is an argument of neither"),
    ],
)
def test_a_wrong_request_is_named(source, changes, message):
    with pytest.raises(InputError, match=message):
        mpc.run(source, **changes)


VERSION_2 = """
format = "iplux-plant"
version = 2
dt = 1
horizon = 6
steps = 8
control_horizon = 3
observer = true
cut = 2

[[subsystems]]
name = "all"
A = [[0.8, 0.01], [0.01, 0.7]]
B = [[1, 0], [0, 0.5]]
E = [0.1, 0.2]
C = [[1, 0.2], [0, 2]]
delays = [1, 0]
Q = 0
Qy = [2, 1]
y_max = { 0 = 5, 4 = 0.7 }
y_slack_weight = 50
y_ref = { 2 = [1, 1] }
u_price = { 3 = [0.1, 0] }
terminal_min = -3
measurement_noise = 0.01
unknown_disturbance = 1

[[penalties]]
name = "apart"
terms = { all.u0 = 1, all.u1 = -1 }
l1 = 0.1
target = { 5 = 0.3 }
"""


def test_a_file_says_what_python_says(tmp_path):
    (tmp_path / "plant.toml").write_text(VERSION_2)
    result = mpc.run(tmp_path / "plant.toml")
    plant = mpc.Plant.from_matrices(
        [[0.8, 0.01], [0.01, 0.7]],
        np.diag([1, 0.5]),
        E=[0.1, 0.2],
        C=[[1, 0.2], [0, 2]],
        delays=[1, 0],
        subsystems=2,
    )
    apart, k = mpc.Penalty("apart", u=[1, -1], l1=0.1), np.arange(6)[:, None]
    controller = mpc.Controller(
        plant,
        6,
        0,
        Qy=[2, 1],
        y_slack_weight=50,
        control_horizon=3,
        terminal_bounds=(-3, None),
        couplings=[apart],
    )
    varying = {"y_bounds": (None, np.where(k < 4, 5, 0.7)), "y_ref": k >= 2, "u_price": (k >= 3) * [0.1, 0]}
    options = {"observer": True, "measurement_noise": 0.01, "unknown_disturbance": 1}
    expected = mpc.simulate(controller, [0, 0], 8, targets={"apart": 0.3 * (k >= 5)}, **varying, **options)
    assert result.agents == 2 and result.inputs.to_numpy() == pytest.approx(
        expected.inputs.to_numpy(), abs=1e-4
    )


def test_a_matrix_in_a_file_may_vary(tmp_path):
    text = VERSION_2.partition("horizon")[0] + '[[subsystems]]\nname = "a"\nA = { 0 = 2, 2 = 0.5 }\nB = 1\n'
    (tmp_path / "plant.toml").write_text(text + "x0 = 1\nu_min = 0\nu_max = 0")
    assert mpc.run(tmp_path / "plant.toml", steps=4).states["a.x0"].tolist() == [1, 2, 4, 2, 1]
