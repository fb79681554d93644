"""`replace(operator=...)`: from a wrong operator, it must lead to the known optimum."""

import general_cases
import limit_cases
import nonlinear_cases
import pytest
import ufl
from dolfinx import fem
from reference_cases import OPTIMA, arguments, interpolant, reference_problem, unit_space, waves

import dualsparse
from dualsparse import InputError, LoadCases, Problem, solve

pytestmark = pytest.mark.parallel


def scaled(V, form, factor):
    return fem.Constant(V.mesh, float(factor)) * form


def case_data(name):
    if name in general_cases.OPTIMA:
        V, data = getattr(general_cases, name)()
        return data | {"V": V}, general_cases.OPTIMA[name][0]
    if name in limit_cases.LIMIT_OPTIMA:
        data = limit_cases.wells(datum=293.0) if name == "wells" else getattr(limit_cases, name)()
        return data[1], limit_cases.LIMIT_OPTIMA[name]
    return nonlinear_cases.CASES[name](), nonlinear_cases.OPTIMA[name][0]


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("wells", 1e3),  # its Dirichlet values load the state through the operator
        ("warm_up", 3),
        ("electrodes", 1e-4),
        ("patches", 3),
        ("thermal_lens", 1e4),
        ("radiant", 3),
        ("furnace", 3),
    ],
)
def test_it_finds_the_optimum_of_the_new_operator(name, factor):
    data, optimum = case_data(name)
    with nonlinear_cases.build(data, operator=scaled(data["V"], data["operator"], factor)) as wrong:
        before = dualsparse.evaluate(wrong, 0).objective
        with wrong.replace(operator=data["operator"]) as right:
            assert solve(right).objective == pytest.approx(optimum, rel=2e-6, abs=0)
        assert dualsparse.evaluate(wrong, 0).objective == pytest.approx(before, rel=1e-9, abs=0)


def test_the_other_data_are_not_read_again(shared_path):
    V = unit_space(32)
    data, target = arguments("A", V), interpolant(V, waves)
    first = Problem(V, **data | {"target": target, "operator": arguments("D", V)["operator"]})
    target.x.array[:] = 0
    solution = solve(first.replace(operator=None, alpha=1e-5))
    assert solution.objective == pytest.approx(OPTIMA["B", "dual"][0], rel=1e-6)
    solution.save(shared_path / "b.dsp")
    with pytest.warns(UserWarning, match="differs in: operator$"):
        dualsparse.load(shared_path / "b.dsp", first.replace(alpha=1e-5))


def test_dirichlet_values_that_change_in_time():
    V, y, v, _ = limit_cases.rectangle(1, 1, 6, 6)
    a = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
    bcs = [[limit_cases.held_at(V, value, 0)] for value in (293.0, 300.0, 280.0)]
    data = {"times": [0, 0.1, 0.5, 0.6], "initial": 293, "target": 300, "alpha": 1e-4, "beta": 0.1}
    first, built = (
        dualsparse.TransientProblem(V, operator=scaled(V, a, k), bcs=bcs, **data) for k in (5, 0.5)
    )
    found = solve(first.replace(operator=scaled(V, a, 0.5)))
    assert found.objective == pytest.approx(solve(built).objective, rel=1e-8)
    with pytest.raises(InputError, match="one form for all steps"):
        first.replace(operator=[a, a, a])


@pytest.mark.parametrize("name", ["wells", "electrodes", "radiant"])
def test_load_cases_take_one_each(name):
    data = case_data(name)[0]
    forms = {x: scaled(data["V"], data["operator"], k) for x, k in (("a", 1), ("b", 1.1))}
    data |= {"constraints": None} if name == "wells" else {}
    built = solve(LoadCases([nonlinear_cases.build(data, operator=x) for x in forms.values()]))
    one = nonlinear_cases.build(data, operator=scaled(data["V"], data["operator"], 50))
    for cases in (
        LoadCases({x: one.replace(operator=form) for x, form in forms.items()}),
        LoadCases({"b": one, "a": one}).replace(operator=forms),
    ):
        assert solve(cases).objective == pytest.approx(built.objective, rel=3e-6, abs=0)


def test_it_needs_the_first_problem_but_no_other():
    first = reference_problem("A", "lumped", n=4)
    second = first.replace(operator=None)
    third = second.replace(operator=None)
    cases = LoadCases([third])
    second.close()
    assert solve(cases).converged
    first.close()
    for problem in (third, cases):
        with pytest.raises(InputError, match="has been closed"):
            solve(problem)


def test_operators_that_it_refuses():
    V, y, v, _ = limit_cases.rectangle(1, 1, 4, 4)
    insulated = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
    cooled = arguments("J", V)["operator"]
    problem = Problem(V, operator=cooled, bcs=[], target=1, alpha=1e-3, beta=0)
    for message, form in [("leaves a constant free", insulated), ("bilinear", v * ufl.dx)]:
        with pytest.raises(InputError, match=message):
            problem.replace(operator=form)
    assert solve(problem).converged
    with pytest.raises(InputError, match="must be a residual form"):
        nonlinear_cases.build(nonlinear_cases.cubic(n=4)).replace(operator=None)
