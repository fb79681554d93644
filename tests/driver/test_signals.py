"""SIGTERM and Ctrl-C at awkward moments, sent to the last rank only."""

import ctypes
import signal
import time

from mpi4py import MPI

import pytest
from reference_cases import reference_problem, strong_flow

import dualsparse
from dualsparse._api.handle import Handle
from dualsparse._driver import certificate, optimiser, signals
from dualsparse._linear.elliptic import EllipticSolver

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
BETAS = [2e-3, 1.5e-3, 1e-3, 5e-4]
QUIET = {"tol": 1e-2, "raise_on_failure": False}


def send(number=signal.SIGTERM):
    if COMM.rank == COMM.size - 1:
        signal.raise_signal(number)


def send_in(monkeypatch, owner, name, call=1):
    """Send SIGTERM at the start of that call of a function."""
    original, calls = getattr(owner, name), []

    def sending(*arguments, **options):
        calls.append(None)
        if len(calls) == call:
            send()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, sending)


def c_handler(number):
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return get(number)


def set_c_handler(number, address):
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)
    prototype(("PyOS_setsig", ctypes.pythonapi))(number, address)


@pytest.fixture(autouse=True)
def delivered():
    """The SIGTERMs that reach the program's own handler, which ends nothing by itself."""
    seen, address = [], c_handler(signal.SIGTERM)
    previous = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    yield seen
    signal.signal(signal.SIGTERM, previous)
    set_c_handler(signal.SIGTERM, address)


@pytest.fixture(scope="module")
def problem():
    with reference_problem("A", "lumped", n=12) as problem:
        yield problem


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)


def test_a_handler_set_from_c_is_put_back(problem):
    seen = []
    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(seen.append)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    set_c_handler(signal.SIGTERM, address := ctypes.cast(handler, ctypes.c_void_p).value)
    dualsparse.solve(problem, **QUIET)
    list(zip(*(dualsparse.path(problem, BETAS[:2], **QUIET) for _ in range(2)), strict=True))
    with pytest.raises(dualsparse.InputError):
        dualsparse.solve(problem, tol=-1)
    assert c_handler(signal.SIGTERM) == address
    signal.raise_signal(signal.SIGTERM)
    assert seen == [signal.SIGTERM]


def test_a_signal_while_multigrid_fails_stops_the_fallback(monkeypatch, delivered, shared_path):
    send_in(monkeypatch, EllipticSolver, "solve")
    with strong_flow() as problem:
        solution = dualsparse.solve(problem, checkpoint=shared_path / "run", **QUIET)
        assert (solution.status, solution.iterations, delivered) == ("interrupted", 0, [])
        assert dualsparse.load(shared_path / "run", problem).objective == solution.objective


def test_a_signal_is_not_lost_in_a_solve_that_fails(problem, monkeypatch, delivered):
    send_in(monkeypatch, EllipticSolver, "solve")
    with pytest.raises(dualsparse.ConvergenceError, match="linear solver"):
        dualsparse.solve(problem, petsc_options={"pc_type": "none", "ksp_max_it": 1})
    assert delivered == [signal.SIGTERM]


@pytest.mark.parametrize(
    ("owner", "name", "call", "betas"),
    [
        (certificate, "certify", 1, BETAS),
        (optimiser, "certify_zero", 1, [4.0, 3.0, 2.0]),
        (Handle, "replace", 2, BETAS),
    ],
    ids=["certificate", "no iteration", "between solves"],
)
def test_a_signal_ends_a_path(problem, owner, name, call, betas, monkeypatch, delivered):
    send_in(monkeypatch, owner, name, call)
    statuses = [solution.status for solution in dualsparse.path(problem, betas, **QUIET)]
    assert (statuses, delivered) == (["converged", "interrupted"], [])


@pytest.mark.parametrize(
    ("is_due", "expected"),
    [
        (lambda entry: entry.iteration == 1, ["interrupted"]),
        (lambda entry: entry.residual <= QUIET["tol"], ["converged", "interrupted"]),
    ],
    ids=["first", "last"],
)
def test_a_signal_in_an_iteration_ends_a_path(problem, is_due, expected):
    def callback(entry):
        if is_due(entry):
            send(signal.SIGINT)

    steps = dualsparse.path(problem, BETAS, callback=callback, **QUIET)
    assert [solution.status for solution in steps] == expected


@pytest.mark.parametrize("solves_too", [False, True])
def test_a_signal_in_the_body_of_the_loop_ends_a_path(problem, solves_too, delivered):
    statuses = []
    for solution in dualsparse.path(problem, BETAS, **QUIET):
        statuses.append(solution.status)
        if len(statuses) == 1:
            send()
            if solves_too:
                assert dualsparse.solve(problem, **QUIET).status == "interrupted"
    assert (statuses, delivered) == (["converged", "interrupted"], [])


def test_a_signal_after_the_last_solve_of_a_path_is_delivered_on_all_ranks(problem, delivered):
    for _ in dualsparse.path(problem, BETAS[:1], **QUIET):
        send()
    assert delivered == [signal.SIGTERM]


def test_a_path_that_is_left_unfinished_does_not_keep_a_signal(problem, monkeypatch, delivered):
    monkeypatch.setattr(signals, "_PATIENCE", 0.01)
    steps = dualsparse.path(problem, BETAS, **QUIET)
    next(steps)
    signal.raise_signal(signal.SIGTERM)
    wait_for(lambda: delivered)
    assert delivered == [signal.SIGTERM]
    assert [solution.status for solution in steps] == ["interrupted"]


def test_ctrl_c_survives_a_break_out_of_a_path(problem):
    with pytest.raises(KeyboardInterrupt):
        for _ in dualsparse.path(problem, BETAS, **QUIET):
            signal.raise_signal(signal.SIGINT)
            break
        wait_for(lambda: False)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (Handle, "beta_max"),
        (optimiser, "certify_zero"),
        (certificate, "certify"),
        (dualsparse.Solution, "actuators"),
    ],
)
def test_a_signal_ends_a_budget_search(problem, owner, name, monkeypatch, delivered):
    send_in(monkeypatch, owner, name)
    with pytest.raises(dualsparse.ConvergenceError, match="signal") as caught:
        dualsparse.fit_budget(problem, pieces=4, **QUIET)
    assert (caught.value.solution.status, delivered) == ("interrupted", [])
