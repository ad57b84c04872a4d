import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn import datasets, linear_model

import iplux
from iplux_core import InputError
from tests.iplux.consensus.central import best_objective, objective

fit = iplux.consensus.fit


def diabetes():
    return datasets.load_diabetes(scaled=False, as_frame=True).frame.rename(columns={"target": "y"})


def raw(loss="squares", rows=300, noise=1.0, seed=0):
    """Columns of scales from 1e-6 to 1e9, with large offsets, a constant, a copy and a change of units."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 5))
    y = X @ [1, -2, 0.5, 0, 1] + noise * rng.normal(size=rows)
    frame = pd.DataFrame(X * [1e-6, 1e9, 1, 1e3, 5] + [0, 1e10, 1e7, 0, 20], columns=list("abcde"))
    frame = frame.assign(constant=0.1, copy=frame.b, fahrenheit=1.8 * frame.e + 32)
    return frame.assign(y=1 * (y > 0) if loss == "logistic" else 1e4 + 3 * y).sort_values("y")


def assert_best(frame, agents=None, graph="random", **settings):
    result = fit(frame, "y", agents=agents, graph=graph, **settings)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(objective(frame, result.coefficients, **settings), rel=1e-7)
    assert result.cost == pytest.approx(best_objective(frame, **settings), rel=1e-5)
    return result


@pytest.mark.parametrize("l1", [0.01, 1.0, 10.0, 1000.0])
def test_matches_scikit_learns_lasso_on_unscaled_diabetes(l1):
    frame = diabetes()
    lasso = linear_model.Lasso(l1, tol=1e-13, max_iter=10**6).fit(frame.drop(columns="y"), frame.y)
    result = fit(frame, "y", l1=l1)
    expected = pd.Series([*lasso.coef_, lasso.intercept_], result.coefficients.index)
    assert result.cost == pytest.approx(objective(frame, expected, l1=l1), rel=1e-7)
    assert result.coefficients.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-3)
    assert ((result.coefficients == 0) == (expected == 0)).all()


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.05}, {"ridge": 0.1}, {"l1": 1e-7, "ridge": 1e-12}], ids=str)
@pytest.mark.parametrize("loss", ["squares", "logistic", "huber"])
def test_raw_columns(loss, penalty):
    assert assert_best(raw(loss), loss=loss, **penalty).coefficients["constant"] == 0


@pytest.mark.parametrize(("loss", "graph"), [("squares", "path"), ("logistic", "star"), ("huber", "grid")])
def test_agents_with_fewer_rows_than_columns(loss, graph):
    assert_best(raw(loss, rows=80), 40, graph, loss=loss, l1=0.01)


def test_more_columns_than_rows():
    X = np.random.default_rng(0).normal(size=(20, 40))
    frame = pd.DataFrame(X).rename(columns=str).assign(y=X[:, :3].sum(axis=1))
    assert_best(frame, l1=0.02)
    assert fit(frame, "y").cost < 1e-15


def test_logistic_on_unscaled_breast_cancer():
    frame = datasets.load_breast_cancer(as_frame=True).frame.rename(columns={"target": "y"})
    assert_best(frame, loss="logistic", l1=0.01)
    with pytest.raises(InputError, match="separable"):
        fit(frame, "y", loss="logistic")


def test_nearly_dependent_columns():
    year = np.linspace(1990, 2020, 200)
    y = np.sin(year / 5)
    result = fit(pd.DataFrame({f"p{k}": year**k for k in (1, 2, 3)}).assign(y=y), "y")
    residual = np.polynomial.Polynomial.fit(year, y, 3)(year) - y
    assert result.cost == pytest.approx(np.mean(residual**2) / 2, rel=1e-5)


@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_the_cost_of_a_very_close_fit_is_right(loss):
    frame = raw(noise=1e-6)[["a", "b", "c", "e", "y"]]
    X = np.column_stack([np.ones(len(frame)), (frame - frame.mean()).iloc[:, :-1] / frame.std().iloc[:-1]])
    least = np.linalg.lstsq(X, frame.y - frame.y.mean())[1][0] / (2 * len(frame))
    seen = []
    result = fit(frame, "y", loss=loss, watch=lambda progress: seen.append(progress.residuals.iteration))
    assert result.status == "optimal"
    assert result.cost == pytest.approx(least, rel=1e-5, abs=0)
    assert seen == sorted(set(seen)) == [check.iteration for check in result.solution.history]
    assert fit(frame, "y", loss=loss, max_iter=result.iterations - 20).status == "iteration_limit"


def test_huber_ignores_the_size_of_an_outlier():
    frame = raw()[["a", "b", "e", "y"]]
    mild, wild = (frame.assign(y=frame.y + size * (frame.index % 50 == 0)) for size in (1e2, 1e12))
    expected = assert_best(mild, loss="huber", threshold=2.0).coefficients.to_numpy()
    assert fit(wild, "y", loss="huber", threshold=2.0).coefficients.to_numpy() == pytest.approx(
        expected, rel=1e-4
    )


def test_huber_with_a_threshold_far_below_the_noise():
    assert_best(diabetes(), loss="huber", threshold=1e-3)


def test_separable_classes_are_refused_until_there_is_a_penalty():
    wholly, partly = raw("logistic", noise=0), raw("logistic")
    partly["rare"] = 1.0 * (np.arange(len(partly)) < 3)
    with pytest.raises(InputError, match=r"separable.*--ridge"):
        fit(wholly, "y", loss="logistic")
    with pytest.raises(InputError, match=r"separable.* by 'rare'\."):
        fit(partly, "y", loss="logistic")
    assert_best(wholly, loss="logistic", ridge=0.01)
    assert_best(partly, loss="logistic", l1=0.001)


def test_one_overlapping_row_makes_a_logistic_fit_exist():
    x = np.arange(40.0)
    assert_best(pd.DataFrame({"x": x, "y": 1 * ((x > 20) | (x == 19))}), loss="logistic")


@pytest.mark.parametrize(("no", "yes"), [(-1, 1), ("No", "yes"), (False, True), (2, 10)])
def test_spellings_of_two_classes(no, yes):
    frame = raw("logistic", rows=60)[["a", "b", "y"]]
    result = fit(frame.assign(y=frame.y.map({0: no, 1: yes})), "y", loss="logistic")
    assert result.positive == str(yes)
    assert result.cost == pytest.approx(objective(frame, result.coefficients, "logistic"))


def test_nothing_to_fit_but_the_intercept():
    assert fit(pd.DataFrame({"y": [1.0, 2.0, 6.0]}), "y", l1=1).coefficients.to_dict() == {
        "intercept": pytest.approx(3)
    }
    flat = fit(pd.DataFrame({"x": [1, 2, 4], "y": 5.0}), "y", loss="huber")
    assert (flat.status, flat.cost, *flat.coefficients) == pytest.approx(("optimal", 0, 0, 5))


def test_a_column_names_the_agents_of_a_given_graph():
    frame = diabetes()
    sites = frame.assign(site=np.where(frame.age > 50, "north", "south"))
    before = sites.copy()
    result = fit(sites, "y", by="site", graph=nx.path_graph(["north", "relay", "south"]))
    assert list(result.estimates.index) == ["north", "relay", "south"]
    assert result.cost == pytest.approx(best_objective(frame), rel=1e-7)
    assert result.estimates.loc["relay"].to_numpy() == pytest.approx(result.z, rel=1e-3)
    assert sites.equals(before)
    with pytest.raises(InputError, match="agent 'south', which is not a node"):
        fit(sites, "y", by="site", graph=nx.path_graph(["north", "east"]))


@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_the_printed_method_agrees(loss):
    frame = raw(loss, rows=100, noise=3).sort_index()[["a", "b", "y"]]
    result = fit(frame, "y", loss=loss, l1=0.01, agents=2, method="paper")
    assert result.status == "optimal"
    assert result.cost == pytest.approx(best_objective(frame, loss, l1=0.01), rel=1e-5)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"x": [1, np.nan, 3]}, {}, "row 2, column 'x'.*empty"),
        ({"x": [1, 2, np.inf]}, {}, "row 3, column 'x'.*not a finite"),
        ({"intercept": [1, 2, 3]}, {}, "Rename"),
        ({"y": [1, 1, 1]}, {"loss": "logistic"}, "two classes"),
        ({"y": ["a", "b", "c"]}, {"loss": "logistic"}, "row 3, column 'y': 'c' is a third class"),
        ({}, {"loss": "hinge"}, "choose from"),
        ({}, {"l1": -1}, "l1 weight"),
        ({}, {"threshold": 0}, "threshold"),
        ({}, {"agents": 4}, "too many for 3 rows"),
        ({}, {"graph": "tree"}, "one of random"),
        ({}, {"ignore": ["y"]}, "is the target"),
    ],
)
def test_bad_input_is_named(columns, settings, message):
    with pytest.raises(InputError, match=message):
        fit(pd.DataFrame({"x": [1, 2, 4], "y": [0, 1, 0]} | columns), "y", **settings)


def test_too_many_columns_are_refused():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 5_002))).add_prefix("c")
    with pytest.raises(InputError, match="5,001 columns are too many"):
        iplux.consensus.fit(wide, "c0")
