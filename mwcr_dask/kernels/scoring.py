"""Fisher scoring for one batch of outputations.

A lane that has met its fate stays where it is, so no result depends on the lanes beside it.
"""

from typing import Any

import numpy as np

from mwcr_dask.kernels import codes
from mwcr_dask.kernels.algebra import (
    clear,
    copy,
    dot,
    factorise,
    set_identity,
    solve,
    sum_of_products,
    symmetric,
)
from mwcr_dask.kernels.correlation import exchangeable_shrink, start_parameters, update_parameters
from mwcr_dask.kernels.passes import Batch, Fit, gram_pass, pilot_pass, score_pass
from mwcr_dask.kernels.rough import rough_gram, rough_score
from mwcr_dask.kernels.tracing.flow import Variable, as_long_as, loop, when
from mwcr_dask.kernels.tracing.lanes import (
    TRUTH,
    Lanes,
    Mask,
    any_lane,
    at_least,
    at_most,
    converted,
    fma,
    spread,
    sqrt,
    where,
)
from mwcr_dask.kernels.tracing.memory import Grid, scratch

MAX_ITERATIONS = 200
TOLERANCE = 1e-7  # in standard errors
LEAST_PIVOT = 1e-10  # the expected A is I, so this holds at any scale of the columns
_RUNNING = -1.0

# Over short steps A hardly changes, so a lane coasts: it steps on with the A that it has, at O(p)
# for a row. That is first the pilot's, which is I. The lengths are shares of `reach`.
_COASTS_FROM_PILOT, _COASTS_FROM_OWN = 0.5, 0.03  # after a step that counts as at most so long
_WORTH_OWN_MATRIX = 0.003  # the distance from the solution at which to leave the pilot's A
_COASTS_WHILE_SHRINKING = 0.3

# Single precision comes within about 1e-7 of each linear predictor.
_ROUGH_ROUNDS, _ROUGH_PIVOT, _ROUGH_ENOUGH = 7, 1e-3, 1e-4  # the last is a share of `reach`
_LAST_MOVE = 1e-6  # the most that the last step, which A does not follow, may move any of them


def _square(vector: Grid, p: int) -> Lanes:
    return dot(vector, vector, p, most=0)


def _move_gram(gram: Grid, move: Grid, p: int) -> None:
    """Bring a linear model's Gram matrix to beta + move without reading the rows."""
    for a in loop(p):
        old = gram[p, a]
        gram[p, a] = new = sum_of_products(
            ((-symmetric(gram, a, b), move[b]) for b in loop(p)), old
        )
        gram[p, p] = fma(-move[a], old + new, gram[p, p])


def _solve_for_step(p: int, fit: Fit, shrink: Lanes) -> None:
    for a in loop(p):
        fit.step[a] = fma(-shrink, fit.between[p, a], fit.gram[p, a])
    solve(fit.factors, fit.step, p)


def _scoring_step(p: int, fit: Fit, shrink: Lanes) -> Mask:
    """Fill `factors` and `step`. Returns the lanes whose A is singular."""
    trace = Variable(spread(0.0))
    for a in loop(p):
        for b in loop(a + 1):
            fit.factors[a, b] = fma(-shrink, fit.between[a, b], fit.gram[a, b])
        trace.value += fit.factors[a, a]
    least = factorise(fit.factors, p)
    _solve_for_step(p, fit, shrink)
    return least < at_least(trace.value / p, 1.0) * LEAST_PIVOT


class _Search:
    """From the pilot to each lane's fate. Unless `correlated`, a trial under independence."""

    def __init__(self, batch: Batch, fit: Fit, lanes: Mask, correlated: Any) -> None:
        self.batch, self.fit, self.correlated = batch, fit, correlated
        self.shape, self.given, self.p = batch.shape, batch.given, batch.shape.p
        self.last_step, self.move = scratch(1, self.p), scratch(1, self.p)
        self.proposal = scratch(1, self.shape.n_waves**2)
        self.fate = Variable(where(lanes, _RUNNING, codes.NOT_CONVERGED))
        self.pace = Variable(spread(1.0))  # the share of a step that is taken
        self.spent = Variable(spread(float(self.p)))  # in the exchangeable correlation
        self.close_enough = TOLERANCE * self.given.noise
        if self.shape.rough:  # the estimate takes that step too, and so is good to its square
            in_each_row = self.close_enough * sqrt(1.0 * self.given.n)
            allowed = at_most(_LAST_MOVE * self.given.safe_step, in_each_row)
            self.close_enough = at_least(self.close_enough, allowed)
        for vector in (fit.beta, self.last_step, self.move):
            clear(vector, self.p)
        start_parameters(self.shape, fit.parameters)

    @property
    def running(self) -> Mask:
        return self.fate.value == _RUNNING

    def run(self) -> Lanes:
        done, usable = Variable(0), Variable(spread(True))
        if self.shape.rough:
            self._start_roughly()
        with as_long_as(lambda: any_lane(self.running) & (done.value < MAX_ITERATIONS)):
            is_first = done.value == 0
            if self.shape.coasts and not self.shape.rough:
                with when((done.value < 3) & (self.correlated | ~is_first)):
                    self._coast(self.running & usable.value, is_first)
            usable.value = self._judge(is_first, self._look(is_first))
            with when(any_lane(self.running)):
                self._advance(usable.value)
            done.value += 1
        return where(self.running, codes.NOT_CONVERGED, self.fate.value)

    def _look(self, at_pilot: Any) -> Mask:
        """Bring the Gram matrices to beta. Returns the lanes with an invalid correlation matrix."""
        fit, p, invalid = self.fit, self.p, spread(False)
        if self.shape.is_quadratic:
            with when(at_pilot):
                gram_pass(self.batch, fit, True, True)
            with when(~at_pilot):
                _move_gram(fit.gram, self.move, p)
                if self.shape.corr == codes.EXCHANGEABLE:
                    _move_gram(fit.between, self.move, p)
        elif self.shape.coasts:  # which has made the first pass
            return gram_pass(self.batch, fit, False, self.correlated)
        else:
            invalid = gram_pass(self.batch, fit, at_pilot & self.correlated, self.correlated)
        with when(at_pilot):
            self._note_control()
        return invalid

    def _note_control(self) -> None:
        fit, p = self.fit, self.p
        for a in loop(p):
            fit.control[a] = fma(fit.between[p, a], -self.given.pilot_shrink, fit.gram[p, a])

    def _shrink(self) -> tuple[Lanes, Mask]:
        fit, p = self.fit, self.p
        if self.shape.corr != codes.EXCHANGEABLE:
            return spread(0.0), spread(True)
        found, valid = exchangeable_shrink(
            self.shape, self.given.n, self.spent.value, fit.gram[p, p], fit.between[p, p]
        )
        fit.parameters[0] = found
        return where(self.correlated, found, 0.0), valid | ~self.correlated

    def _judge(self, is_first: Any, invalid: Mask) -> Mask:
        """Find the next step, and settle fates. Returns the lanes whose means are in range."""
        shape, fit, p = self.shape, self.fit, self.p
        shrink, valid_alpha = self._shrink()
        drift = Variable(spread(0.0))
        if shape.is_timed:
            with when(self.correlated):
                copy(fit.parameters, self.proposal, shape.n_waves**2)
                drift.value = update_parameters(shape, self.given.n, fit.moments, self.proposal)
        singular = _scoring_step(p, fit, shrink)
        usable = fit.gram[p, p] < np.inf
        arrived = _square(fit.step, p) < self.close_enough * self.close_enough
        collapse = codes.SEPARATED if shape.can_separate else codes.NOT_CONVERGED
        verdict = where(arrived & usable & (drift.value < TOLERANCE), codes.FITTED, _RUNNING)
        verdict = where(singular & usable, where(is_first, codes.SINGULAR, collapse), verdict)
        stranded = ~valid_alpha & (verdict == codes.FITTED)
        verdict = where(invalid | stranded, codes.INVALID_CORRELATION, verdict)
        if shape.corr == codes.EXCHANGEABLE:
            verdict = where(self._drop_correction(stranded), _RUNNING, verdict)
        self.fate.value = where(self.running, verdict, self.fate.value)
        return usable

    def _drop_correction(self, stranded: Mask) -> Mask:
        """Counting p off the pairs can push a high correlation past 1. Returns who goes on."""
        lanes = stranded & self.running & (self.spent.value > 0.0)
        self.spent.value = where(lanes, 0.0, self.spent.value)
        for a in loop(self.p):  # or the next step would seem to swing
            self.fit.step[a] = where(lanes, 0.0, self.fit.step[a])
        return lanes

    def _advance(self, usable: Mask) -> None:
        """Move beta; a lane that left the family's range goes half way back.

        The pace drops when steps swing back and forth.
        """
        fit, p, move, running, pace = self.fit, self.p, self.move, self.running, self.pace.value
        echo = dot(fit.step, self.last_step, p, most=0) / _square(self.last_step, p)
        pace = where(echo < -0.5, at_least(pace / (1.0 - echo), 0.02), pace)
        self.pace.value = pace = where(echo > 0.5, at_most(pace * 2.0, 1.0), pace)
        longest = sqrt(_square(fit.beta, p)) + self.given.reach
        share = at_most(pace, longest / sqrt(_square(fit.step, p)))
        for a in loop(p):
            move[a] = where(running, where(usable, fit.step[a] * share, move[a] * 0.5), 0.0)
            fit.beta[a] += where(usable, move[a], -move[a])
            self.last_step[a] = where(usable, fit.step[a], 0.0)
        if self.shape.is_timed:
            for cell in loop(self.shape.n_waves**2):
                fit.parameters[cell] = where(
                    running & usable, self.proposal[cell], fit.parameters[cell]
                )

    def _start_roughly(self) -> None:
        """Newton's steps in single precision, for as long as they are short and A is sound."""
        fit, p, given = self.fit, self.p, self.given
        pilot_pass(self.batch, fit)
        self._note_control()
        done, lanes = Variable(0), Variable(self.running)
        with as_long_as(lambda: any_lane(lanes.value) & (done.value < _ROUGH_ROUNDS)):
            self._coast(lanes.value, done.value == 0)
            is_near = sqrt(_square(self.move, p)) < _ROUGH_ENOUGH * given.reach
            lanes.value &= (done.value == 0) | ~is_near
            done.value += 1
            with when(any_lane(lanes.value) & (done.value < _ROUGH_ROUNDS)):
                rough_gram(self.shape, given, fit.beta, fit.gram)
                for a in loop(p):
                    for b in loop(a + 1):
                        fit.factors[a, b] = fit.gram[a, b]
                lanes.value &= factorise(fit.factors, p) > _ROUGH_PIVOT
                _solve_for_step(p, fit, spread(0.0))
                length = sqrt(_square(fit.step, p))
                lanes.value &= length < np.inf
                share = at_most(2 * given.safe_step / length, 1.0)
                for a in loop(p):
                    fit.step[a] *= share
                self._take_step(lanes.value)
        clear(self.last_step, p)

    def _take_step(self, lanes: Mask) -> None:
        fit = self.fit
        for a in loop(self.p):
            fit.beta[a] += where(lanes, fit.step[a], 0.0)
            self.move[a] = where(lanes, fit.step[a], self.move[a])
            self.last_step[a] = where(lanes, fit.step[a], self.last_step[a])

    def _coast(self, lanes: Mask, from_pilot: Any) -> None:
        """This settles no fate: the pass with a new A that follows does."""
        fit, p, reach = self.fit, self.p, self.given.reach
        with when(from_pilot):
            set_identity(fit.factors, p)
        moved = sqrt(_square(self.move, p))
        last = Variable(where(from_pilot, _COASTS_FROM_PILOT * reach, moved))
        goal = where(from_pilot, _WORTH_OWN_MATRIX * reach, self.close_enough / 2)
        coasting = Variable(lanes & (moved < _COASTS_FROM_OWN * reach) & (self.pace.value == 1.0))
        at_pilot = Variable(from_pilot)
        with as_long_as(lambda: any_lane(coasting.value)):
            if self.shape.rough:
                with when(~at_pilot.value):
                    rough_score(self.shape, self.given, fit.beta, fit.gram.at(p, 0))
            else:
                score_pass(self.batch, fit, at_pilot.value)
                with when(at_pilot.value):
                    self._note_control()
            _solve_for_step(p, fit, self._shrink()[0])
            length = sqrt(_square(fit.step, p))
            rate = length / last.value
            moves = coasting.value & (rate < _COASTS_WHILE_SHRINKING)
            self._take_step(moves)
            coasting.value = moves & (length * rate > goal)
            last.value, at_pilot.value = length, False


def _may_be_separated(batch: Batch, fit: Fit) -> Mask:
    """From an exchangeable fit's Gram matrix, the lanes in which separation is not ruled out."""
    p, safe_step = batch.shape.p, batch.given.safe_step
    return _scoring_step(p, fit, spread(0.0)) | ~(_square(fit.step, p) < safe_step * safe_step)


def fit_batch(batch: Batch) -> tuple[Fit, Lanes]:
    """The state at each lane's end, and its fate."""
    shape = batch.shape
    fit = Fit.new(shape)
    if not shape.can_separate or shape.corr == codes.INDEPENDENCE:
        return fit, _Search(batch, fit, batch.wanted, converted(True, TRUTH, 0)).run()
    # With a working correlation, separated rows can give a root, wild and meaningless. So a
    # second round of the same code tries the doubtful lanes under independence.
    kept, fate = Fit.new(shape), Variable(spread(0.0))
    lanes, is_first = Variable(batch.wanted), Variable(True)
    with as_long_as(lambda: any_lane(lanes.value)):
        verdict = _Search(batch, fit, lanes.value, is_first.value).run()
        fate.value = where((verdict == codes.SEPARATED) | is_first.value, verdict, fate.value)
        lanes.value = (verdict == codes.FITTED) & is_first.value
        with when(is_first.value):
            copy(fit.beta, kept.beta, fit.cells)
            if shape.corr == codes.EXCHANGEABLE:
                lanes.value &= _may_be_separated(batch, fit)
        is_first.value = False
    return kept, fate.value
