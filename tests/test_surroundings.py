"""IPLUX leaves the program that imports it alone, and works in whatever that program has set."""

import io
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandapower.networks
import pytest
from numba.core import event

import iplux
from iplux.loop import History, Interrupted
from iplux_core.numerics import compiled

JOBS = {
    "dispatch": lambda: iplux.dispatch.solve("wood-wollenberg"),
    "schedule": lambda: iplux.dispatch.schedule("wood-wollenberg", "rts79", steps=2, horizon=2),
    "mpc": lambda: iplux.mpc.run("chain", size=3, steps=2),
}


def test_other_numba_code_is_neither_watched_nor_broken():
    scope, before = {}, compiled._Compiling.seconds
    exec("def double(x): return 2 * x", scope)
    assert numba.njit(scope["double"])(4) == 8
    assert compiled._Compiling.seconds == before
    assert not any(event._registered.values())


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize("name", ["dispatch", "schedule", "mpc", "consensus", "compare", "list"])
def test_help_is_respelt_for_a_narrow_encoding(command, monkeypatch, encoding, name):
    monkeypatch.setattr("sys.stdout", narrow := io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    assert command(name, "--help").status == 0
    printed = narrow.buffer.getvalue()
    assert b"--help" in printed
    if (name, encoding) == ("consensus", "cp1252"):  # typer takes ASCII for a mistake, and writes UTF-8
        assert b" l1" in printed


def test_a_users_names_are_respelt_too(command, monkeypatch, tmp_path):
    (tmp_path / "units.csv").write_text("name,b,max\nTurów α 北,20,100\n", "utf-8")
    monkeypatch.setattr("sys.stdout", narrow := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert command("dispatch", tmp_path / "units.csv", "--demand", 50).status == 0
    assert b"Turow alpha \\u5317" in narrow.buffer.getvalue()


@pytest.mark.parametrize("job", JOBS)
def test_strict_warnings_and_threads_change_no_answer(job):
    cost = JOBS[job]().cost
    with warnings.catch_warnings(action="error"), np.errstate(divide="raise", invalid="raise", over="raise"):
        assert JOBS[job]().cost == cost
    with ThreadPoolExecutor(2) as pool:
        assert [each.result().cost for each in [pool.submit(JOBS[job]) for _ in range(2)]] == [cost] * 2


@pytest.mark.parametrize("job", ["dispatch", "schedule"])
def test_results_cross_processes(job):
    result = JOBS[job]()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_secure_dispatch_crosses_processes():
    result = iplux.dispatch.solve("case5", contingencies="all", overload_cost=100)
    assert pickle.loads(pickle.dumps(result)).contingencies.equals(result.contingencies)


def test_exceptions_cross_processes():
    net = pandapower.networks.case5()
    net.load["p_mw"] *= 3
    with pytest.raises(iplux.IpluxError) as raised:
        iplux.rundcopp(net)
    failure, stop = pickle.loads(pickle.dumps((raised.value, Interrupted(History({}, np.zeros(1)), "run"))))
    assert (str(failure), failure.result.status) == (str(raised.value), "infeasible")
    assert len(stop.history) == 0 and "kept in run" in str(stop)
