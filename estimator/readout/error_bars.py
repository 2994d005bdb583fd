"""From the state's covariance to that of whatever follows from it."""

from typing import Any

import casadi
import numpy as np

from estimator.collocation.instant import InstantModel
from estimator.collocation.plant import Plant
from estimator.intake.samples import TIME
from estimator.intake.schedule import Schedule
from estimator.readout.answer import Answer
from estimator.window.square_roots import standard_deviations
from kkt.kernels import Floats

_MOST_STEPS = 30
_SETTLED = 1e-11  # of a state's size, as is the next
_LEAST_SD = 1e-9
_OFF_INVARIANTS = "No states near the estimate meet the equations that constrain them. Check the start."


class ErrorBars:
    """`root` is always that of the state's covariance, and `values` are x and z, with anything after them."""

    def __init__(self, plant: Plant, instant: InstantModel, schedule: Schedule) -> None:
        self._plant = plant
        self._instant = instant
        self._schedule = schedule
        self._size = plant.nx + plant.nz
        t, x, z, u = plant.symbols
        equalities = plant.evaluate(t, x, z, u).readings[plant.sensors :, 0]
        self._outputs = _Expansion(plant, plant.outputs)
        self._equalities = _Expansion(plant, casadi.vertcat(equalities, plant.invariants))
        self._invariants = _Expansion(plant, plant.invariants) if plant.invariants.numel() else None
        self.has_more = bool(plant.model.outputs or self._invariants) or self._equalities.is_curved

    def sds(self, root: Floats, values: Floats, sample: Floats) -> Floats:
        """Of x and z."""
        return standard_deviations(root, self._algebraic_slopes(values, sample))

    def completed(self, answer: Answer, root: Floats) -> Answer:
        """With its outputs, and with sds that allow for the curvature of the equalities."""
        if not self.has_more:
            return answer
        plant = self._plant
        sample = answer.sample
        if self._invariants:
            answer = self._projected(answer, self._invariants)
        point = answer.values[: self._size].clip(plant.lower, plant.upper)
        arguments = sample[TIME], point[: plant.nx], point[plant.nx :], self._schedule.at(sample)
        to_point = np.hstack([np.eye(plant.nx), self._algebraic_slopes(answer.values, sample).T])
        with np.errstate(all="ignore"):  # An output may be undefined here.
            if plant.model.outputs:
                joint = self.as_reported(answer, root) @ to_point
                values, slopes, bends = self._outputs.at(arguments, joint)
                sds = np.fmax(np.linalg.norm(joint @ slopes.T, axis=0), bends) + 0 * values
                outputs = np.column_stack([values, sds])
                answer = answer._replace(outputs=np.where(np.isfinite(outputs), outputs, np.nan))
            if self._equalities.is_curved:
                # The state lies on the curve and not on its tangent, so it is also in doubt across that.
                _, slopes, bends = self._equalities.at(arguments, root @ to_point)
                normals = slopes * plant.nominal**2
                across = np.abs(normals) * (bends / (normals * slopes).sum(axis=1))[:, None]
                answer = answer._replace(sds=np.fmax(answer.sds, np.nan_to_num(across, posinf=0).max(axis=0)))
        return answer

    def covariance(self, answer: Answer, root: Floats) -> Floats:
        """Of the states and then the estimated parameters."""
        named = self.as_reported(answer, root)[:, list(self._plant.unknowns.places.values())]
        return named.T @ named

    def as_reported(self, answer: Answer, root: Floats) -> Floats:
        """The same correlations with the answer's sds, which may be wider than a linearisation's."""
        own = np.linalg.norm(root, axis=0)
        return root * (answer.sds[: len(own)] / np.where(own > 0, own, 1.0))

    def _projected(self, answer: Answer, invariants: "_Expansion") -> Answer:
        """On to the invariants, which the newest disturbance leaves, by Newton steps of the fewest sds."""
        nx = self._plant.nx
        time = answer.sample[TIME]
        channels = self._schedule.at(answer.sample)
        scales = np.fmax(answer.sds[:nx], _LEAST_SD * self._plant.nominal[:nx])
        point = answer.values[: self._size].copy()
        for _ in range(_MOST_STEPS):
            model = self._instant.linearise(point, np.r_[time, channels])
            if model is None:
                break
            point = model.values[: self._size].copy()
            gaps, slopes, _ = invariants.at(
                (time, point[:nx], point[nx:], channels), np.zeros((0, self._size))
            )
            effects = (slopes[:, :nx] + slopes[:, nx:] @ model.jacobian[: self._plant.nz]) * scales
            norms = np.linalg.norm(effects, axis=1)
            if not (np.isfinite(gaps + norms).all() and norms.all()):
                break
            step = scales * np.linalg.lstsq(effects / norms[:, None], -gaps / norms)[0]
            if (np.abs(step) <= _SETTLED * np.fmax(np.abs(point[:nx]), self._plant.nominal[:nx])).all():
                return answer._replace(values=np.r_[point, answer.values[self._size :]])
            point[:nx] += step
        return answer._replace(fallback=answer.fallback or _OFF_INVARIANTS)

    def _algebraic_slopes(self, values: Floats, sample: Floats) -> Floats:
        nz = self._plant.nz
        if nz:
            known = np.r_[sample[TIME], self._schedule.at(sample)]
            if model := self._instant.linearise(values[: self._size], known):
                return model.jacobian[:nz]
        return np.zeros((nz, self._plant.nx))


class _Expansion:
    """Some functions of x and z, to second order. That is all their error where the first order vanishes."""

    def __init__(self, plant: Plant, functions: casadi.SX) -> None:
        unknowns = casadi.vertcat(plant.symbols.x, plant.symbols.z)
        hessians = [casadi.hessian(function, unknowns)[0] for function in functions.elements()]
        self._curved = [i for i, hessian in enumerate(hessians) if hessian.nnz()]
        self._entries = [np.array(hessians[i].sparsity().get_triplet()) for i in self._curved]
        self.is_curved = bool(self._curved)
        nonzeros = [casadi.vec(hessians[i].nz[:]) for i in self._curved]
        results = [functions, casadi.jacobian(functions, unknowns), *nonzeros]
        self._function = casadi.Function("expansion", [*plant.symbols], results)

    def at(self, arguments: tuple[Any, ...], root: Floats) -> tuple[Floats, Floats, Floats]:
        """Their values, their slopes, and the root mean square of the second-order term."""
        values, slopes, *hessians = (result.full() for result in self._function(*arguments))
        bends = np.zeros(len(values))
        for i, (rows, columns), nonzeros in zip(self._curved, self._entries, hessians, strict=True):
            standardised = root[:, rows] * nonzeros.ravel() @ root[:, columns].T
            bends[i] = np.sqrt(np.square(standardised).sum() / 2 + standardised.trace() ** 2 / 4)
        return values.ravel(), slopes, bends
