"""Choose the maximiser: ours, SciPy's quasi-Newton one, or SciPy's derivative-free one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.control import Control, Evaluation, Maximum, Objective
from cplm_py.engines.newton import Limit, newton, newton_step, spectrum

#: A run has converged when a Newton step would gain less than this, or `tol` if that is more.
_GAIN_LEFT = 1e-6
_RESTARTS = 12


def maximise(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    control: Control,
    stride: Callable[[Array], float] = lambda step: 0.0,
    enough: float = 0.0,
    limit: Limit | None = None,
    negligible: Callable[[Array], bool] | None = None,
) -> Maximum:
    """Maximise with `control.optimizer`. The arguments are those of `newton`.

    SciPy's methods use the Hessian only to scale the parameters and to check where they stopped.
    """
    if control.optimizer == "newton":
        return newton(
            objective, start, lower, upper, control, stride, enough, limit, negligible=negligible
        )
    x = np.clip(start, lower, upper)
    iterations = 0
    left = control
    at = objective(x, 2)
    if not at.finite:
        return newton(objective, start, lower, upper, control)  # which reports the bad start
    for restart in range(_RESTARTS + 1):
        step, free, _ = newton_step(x, at, lower, upper)
        if control.trace:
            print(f"{iterations:4d}: log-likelihood {at.value:.10g} by {control.optimizer}")
        if at.gradient @ step < max(_GAIN_LEFT, control.tol * (100 + abs(at.value))):
            return Maximum(x, at.value, at.hessian, step, free, iterations)
        if restart == _RESTARTS or left.max_iter < 1 or left.max_fun < 1:
            break
        point, run = _run(objective, x, at, lower, upper, left)
        # A derivative-free iteration is one evaluation, so only `max_fun` limits those.
        counted = run.nit if control.optimizer == "L-BFGS-B" else 0
        left = replace(left, max_iter=left.max_iter - counted, max_fun=left.max_fun - run.nfev)
        iterations += run.nit
        if not (reached := objective(point, 2)).finite or reached.value <= at.value:
            break
        x = point
        at = reached
    failure = f"{control.optimizer} stopped short of the maximum"
    return Maximum(x, at.value, at.hessian, step, free, iterations, failure)


def _run(
    objective: Objective, x: Array, at: Evaluation, lower: Array, upper: Array, control: Control
) -> tuple[Array, Any]:
    """One SciPy run, in coordinates z where the curvature at x is about one in every direction."""
    from scipy import optimize

    open_ = np.flatnonzero(np.isinf(lower) & np.isinf(upper))
    boxed = np.flatnonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))
    information = -at.hessian
    values, vectors = spectrum(information[np.ix_(open_, open_)])
    axes = np.zeros((len(x), len(open_) + len(boxed)))
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
    axes[open_, : len(open_)] = root
    bounds = [(-np.inf, np.inf)] * len(open_)
    for column, i in enumerate(boxed, len(open_)):
        # A bounded parameter keeps an axis of its own, along which the open ones follow it.
        axis = np.zeros(len(x))
        axis[i], axis[open_] = 1.0, -root @ (root.T @ information[open_, i])
        unit = 1 / np.sqrt(max(abs(axis @ information @ axis), (upper[i] - lower[i]) ** -2, 1e-12))
        axes[:, column] = axis * unit
        bounds.append(((lower[i] - x[i]) / unit, (upper[i] - x[i]) / unit))

    def point(z: Array) -> Array:
        moved = np.clip(x + axes @ z, lower, upper)
        for bound in (lower, upper):
            moved = np.where(np.abs(moved - bound) < 1e-10, bound, moved)
        return moved

    def loss(z: Array, order: int) -> Any:
        found = objective(point(z), order)
        # Outside the model's range, a finite wall sends the line search back.
        wall = 1e3 + abs(at.value)
        if not found.finite or at.value - found.value > wall:
            return (wall, z) if order else wall
        value = at.value - found.value
        return (value, -found.gradient @ axes) if order else value

    if control.optimizer == "L-BFGS-B":
        settings = {
            "maxiter": control.max_iter,
            "maxfun": control.max_fun,
            "ftol": 1e-15,
            "gtol": 1e-6,
        }
        method: dict[str, Any] = {"method": "L-BFGS-B", "jac": True, "args": (1,)}
    else:  # COBYQA succeeds Powell's BOBYQA: the same quadratic models in a trust region
        most = min(control.max_fun, 40 * len(bounds) + 100)
        settings = {"maxfev": most, "initial_tr_radius": 0.5, "final_tr_radius": 1e-5}
        method = {"method": "COBYQA", "args": (0,)}
    run = optimize.minimize(loss, np.zeros(len(bounds)), bounds=bounds, options=settings, **method)
    return point(run.x), run
