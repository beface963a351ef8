"""How the pipeline fits a polynomial model, to records or to a frequency response."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sysid.algebra.layout import Layout
from sysid.algebra.parametrisation import Parametrisation
from sysid.algebra.polynomials import ROOT_ROUNDING, from_roots
from sysid.arrays import TINY, Array
from sysid.data.experiments import Experiment
from sysid.data.frequency import FrequencyData
from sysid.diagnostics.excess import excess, reference_arx
from sysid.diagnostics.excitation import Finding
from sysid.errors import StructureError, SysidWarning
from sysid.estimation import thresholds
from sysid.estimation.kind import Kind
from sysid.estimation.poles import roots_of, with_roots
from sysid.estimation.response_objective import (
    ChannelObjective,
    Misfit,
    Rational,
    ResponseObjective,
)
from sysid.estimation.scaling import Scaling
from sysid.estimation.solution import Solution
from sysid.estimation.solvers import WNSF, Start, completed
from sysid.model.base import estimate_of
from sysid.model.source import Channels
from sysid.pem.descent import MAX_STEPS
from sysid.pem.fit import Fit, Stop
from sysid.pem.predictor import PredictionErrors
from sysid.pem.problem import Problem
from sysid.structures.polynomial.checks import instability, undetermined
from sysid.structures.polynomial.free_noise import couple_noise, with_noise_order
from sysid.structures.polynomial.search import polish, refine
from sysid.structures.polynomial.summary import polynomial_summary
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.nullspace import has_settled


class PolynomialKind(Kind):
    """A structure whose null-space equations are its own `q_blocks` and `t_blocks`."""

    summary = staticmethod(polynomial_summary)

    def problem(self, experiments: Sequence[Experiment], channels: Channels) -> Problem:
        return replace(super().problem(experiments, channels), constraints=self.constraints)

    def null_space(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        """The paper's method. Of all its estimates, the one that predicts best is kept."""
        problem.check_length()
        # The search turns to the grid of orders only if it must.
        one_order = not problem.arx_orders and (solver.refine or problem.layout.free_noise)
        orders = [problem.first_arx_order()] if one_order else problem.arx_grid()
        estimates = (x for order in orders for x in _three_steps(problem, scaling, solver, order))
        # A longer free noise model always lowers the loss, so they are compared by AIC.
        best = min(estimates, key=lambda x: x.fit.loss * x.fit.inflation**2, default=None)
        if best is None:
            raise problem.no_stable_predictor()
        return best

    def search(self, problem: Problem, scaling: Scaling, solver: WNSF) -> Solution:
        first = self.null_space(problem, scaling, solver)
        fit, arx, starts = refine(first.problem, first.fit.errors, first.arx)
        return replace(first, minimum=couple_noise(fit, MAX_STEPS), arx=arx, starts=starts)

    def polish(self, problem: Problem, scaling: Scaling, start: Start, max_iter: int) -> Solution:
        problem.check_length()
        arx = problem.arx()
        problem, theta = starting_point(problem, scaling, start, arx)
        fit = polish(problem, problem.first_errors([theta], arx.whitener), max_iter)
        if not problem.layout.couples_outputs:
            fit = couple_noise(fit, max_iter)
        return PolynomialSolution(minimum=fit, scaling=scaling, arx=arx, starts=1)

    def parametrisation(self, noise: Layout, highest: float) -> Parametrisation:
        return self.layout.changed(D=noise.orders["D"]) if self.layout.free_noise else self.layout


class OutputErrorKind(PolynomialKind):
    """A structure without a noise model, which can also be fitted to a frequency response."""

    def response_objective(self, data: FrequencyData) -> ResponseObjective:
        if not data.dt:
            raise StructureError(
                "OE is a sampled model, and this response is in continuous time. Fit Continuous, "
                "or give the response its dt."
            )
        return SampledResponse.of(self.layout, self.constraints, data, self.is_stable)


def _three_steps(
    problem: Problem, scaling: Scaling, solver: WNSF, order: int
) -> Iterator[Solution]:
    """The paper's method at one ARX order. Yields the iterates that are worth comparing."""
    arx = problem.arx(order)  # step 1
    problem = with_noise_order(problem, arx, None if solver.refine else order)
    equations = problem.null_space(arx.model(order))
    thetas = equations.iterates(solver.max_iter, solver.tol)  # steps 2 and 3

    stop = Stop.CONVERGED if has_settled(thetas, solver.tol) else Stop.STEPS_DONE
    # Each loss takes a pass over the data, which the polish puts to better use.
    only_last = solver.refine or solver.max_iter == 1
    for steps in range(len(thetas) - 1 if only_last else 0, len(thetas)):
        errors = problem.errors(thetas[steps], arx.whitener)
        if errors is None and solver.refine:
            errors = problem.first_errors([], arx.whitener)
        if errors:
            fit = Fit(problem, errors, 0, stop.unless_exact(errors))
            yield PolynomialSolution(
                minimum=fit, scaling=scaling, arx=arx, arx_order=order, iterations=steps
            )


def starting_point(
    problem: Problem, scaling: Scaling, start: Start, arx: ArxStage
) -> tuple[Problem, Array]:
    """The problem with the order of any free noise model settled, and the start's θ for it."""
    values = start.values_of(problem.layout.names)
    if values is None:
        problem = with_noise_order(problem, arx)
        return problem, _converted(problem, scaling, start, arx)
    layout = problem.layout
    fitted = estimate_of(start.model) if start.model and layout.free_noise else None
    if fitted and isinstance(fitted.parametrisation, Layout) and fitted.parametrisation.free_noise:
        layout, values = fitted.parametrisation, fitted.theta
        problem = problem.with_noise_model(layout.orders["D"])
        problem.check_length()
    else:
        problem = with_noise_order(problem, arx)
    polynomials = layout.polynomials(values / scaling.of_parameters(layout))
    return problem, problem.feasible.nearest(problem.layout.parameters(polynomials))


def _converted(problem: Problem, scaling: Scaling, start: Start, arx: ArxStage) -> Array:
    """Steps 2 and 3, with a model of another structure in the place of the high-order model."""
    own = arx.model(arx.order)
    delays = problem.input_delays
    A, B = start.arx_polynomials(scaling, arx.order + max(delays, default=0) + 1)
    shifted = np.zeros(own.B.shape)
    for j, delay in enumerate(delays):
        shifted[:, j, 1:] = B[:, j, delay : delay + arx.order]
    A = completed(A[..., : arx.order + 1], own.A)
    equations = problem.null_space(own._replace(A=A, B=completed(shifted, own.B)))
    # The weighted steps can diverge where the structure cannot hold the start's noise model.
    return problem.first_errors(equations.iterates(*thresholds.ROUGH_STEPS), arx.whitener).theta


class PolynomialSolution(Solution):
    """A minimum whose parameters are the coefficients of the problem's own layout."""

    @property
    def parametrisation(self) -> Layout:
        return self.problem.layout

    def free_poles(self, errors: PredictionErrors) -> tuple[Array, Array]:
        poles, derivative = self.problem.layout.system(errors.theta).poles()
        is_free = np.abs(poles - 1) > ROOT_ROUNDING  # the others are integrators
        return poles[is_free], derivative[:, is_free]

    def of_input(self, j: int) -> tuple[Array, int]:
        return self.problem.layout.of_input(j)

    def undetermined(self) -> list[Finding]:
        return undetermined(self.fit)

    def causes_of_misfit(self, is_poor: bool) -> Iterable[SysidWarning]:
        return instability(self.fit, self.arx, is_poor)

    def remedy(self) -> str:
        above = excess(self.fit, reference_arx(self.problem), whitened=True)
        above = max(above, excess(self.fit, self.arx, whitened=True))
        if not (self.problem.layout.inputs and above.is_large):
            return "The residuals are coloured: raise the orders of the noise model."
        return (
            "Check the delay with estimate_delay, or raise the orders. Under feedback the noise "
            "model must be right too (BJ, SemiParametric), and an unstable plant needs ARMAX."
        )


class SampledResponse(ChannelObjective):
    """The objective of a plant whose poles are in z."""

    layout: Layout

    def admissible(self, theta: Array) -> Array:
        for term in self.layout.terms_of("F") if self.is_stable else ():
            if (np.abs(poles := roots_of(theta, term)) > 1 + ROOT_ROUNDING).any():
                theta = with_roots(theta, term, self.mirrored(poles))
        return theta

    def sizes_at(self, theta: Array) -> Array:
        typical = np.abs(self.measured).max(axis=0) + TINY
        sizes = np.ones(len(theta))
        for term in self.layout.terms_of("B"):
            sizes[term.place] = typical[term.row, term.column]
        return sizes

    def rational(self, angles: Array, dead_time: float) -> Rational:
        """The channel in powers of ``q⁻¹ - 1``, where slow poles are not crowded."""
        degrees = self.layout.order("B", 0, 0) - 1, self.layout.order("F", 0, 0)
        advance = np.exp(1j * angles * self.layout.delays[0, 0])
        return Rational(np.expm1(-1j * angles), advance, degrees)

    def poles_at(self, roots: Array) -> Array:
        return np.asarray(1 / (1 + roots))

    def read(self, theta: Array) -> tuple[Array, float]:
        return self.layout.system(theta).poles()[0], 0

    def with_poles(self, poles: Array, dead_time: float) -> Array:
        return np.append(np.zeros(self.layout.order("B", 0, 0)), from_roots(poles)[1:])

    def with_best_numerator(self, start: Misfit) -> Array:
        count = self.layout.order("B", 0, 0)
        return np.append(self.numerator_of(start, count), start.theta[count:])

    def mirrored(self, poles: Array) -> Array:
        return np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)
