"""The two radius rules, on trials whose outcome is worked out by hand from Lu (1996)."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

from lbfgs_jax._globalisation import trust_radius


class Tick(NamedTuple):
    verdict: str
    radius: float  # of the next trial


@functools.partial(jax.jit, static_argnums=2)
def tick(trust, outcome, rule):
    accepted, finished, failed = trust_radius.judge(trust, outcome, rule)
    return (
        trust_radius.advance(trust, outcome, accepted, finished, rule),
        accepted,
        finished,
        failed,
    )


def play(rule, *changes, radius=1.0, newton=np.inf):
    """Feed in changes of value. The slope is -1; the model predicts a decrease of the length."""
    trust, ticks = trust_radius.start(np.float64(radius)), []
    for change in changes:
        length = min(float(trust.radius), newton)
        numbers = map(np.float64, (change, -length, length, length))
        outcome = trust_radius.Outcome(*numbers, np.bool_(length == newton))
        trust, accepted, finished, failed = tick(trust, outcome, rule)
        verdicts = [["reject", "keep last"], ["go on", "take"]]
        verdict = "fail" if failed else verdicts[int(accepted)][int(finished)]
        ticks.append(Tick(verdict, round(float(trust.radius), 12)))
    return ticks


@pytest.mark.parametrize("change, radius", [(1, 0.25), (0.25, 0.4), (-1e-5, 0.5), (100, 0.1)])
def test_rejection_shrinks_to_the_parabola_s_minimiser_within_limits(change, radius):
    assert play("doubling", change) == [("reject", radius)]


@pytest.mark.parametrize("rule", ["doubling", "ratio"])
def test_rejected_newton_step_shrinks_from_its_own_length(rule):
    assert play(rule, 2, radius=100, newton=2) == [("reject", 0.5)]


def test_as_printed_it_shrinks_from_the_radius():
    assert play("printed", 2, radius=100, newton=2) == [("reject", 25)]


def test_fair_step_ends_the_iteration_and_keeps_the_radius():
    assert play("doubling", -0.49) == [("take", 1)]
    assert play("doubling", -2e-4) == [("take", 1)]


def test_radius_doubles_while_the_model_holds_and_hands_on_the_last_that_did():
    assert play("doubling", -0.5, -1.5, -1.9) == [("go on", 2), ("go on", 4), ("take", 2)]


@pytest.mark.parametrize("change", [-0.8, 5, np.inf])
def test_doubling_that_overshoots_keeps_the_shorter_step(change):
    assert play("doubling", -0.9, change) == [("go on", 2), ("keep last", 1)]


def test_radius_does_not_double_in_an_iteration_that_shrank_it_nor_in_the_next():
    ticks = play("doubling", 1, -0.25, -0.25, -0.25)
    assert ticks == [("reject", 0.25), ("take", 0.25), ("take", 0.25), ("go on", 0.5)]


def test_radius_does_not_double_straight_after_a_doubling_that_overshot():
    ticks = play("doubling", -0.9, 5, -0.9, -0.9)
    assert ticks == [("go on", 2), ("keep last", 1), ("take", 1), ("go on", 2)]


def test_radius_recovers_a_twentieth_of_what_the_iteration_began_with():
    assert play("doubling", 100, 100, -0.01) == [("reject", 0.1), ("reject", 0.01), ("take", 0.05)]


def test_newton_step_ends_the_iteration_and_earns_headroom_if_well_predicted():
    assert play("doubling", -0.5, newton=0.5) == [("take", 2)]
    assert play("doubling", -0.1, newton=0.5) == [("take", 1)]
    assert play("doubling", -0.1, newton=0.1) == [("take", 1)]


@pytest.mark.parametrize(
    "change, expected",
    [
        (-5e-5, ("reject", 0.25)),
        (-0.24, ("take", 0.25)),
        (-0.26, ("take", 1)),
        (-0.74, ("take", 1)),
        (-0.76, ("take", 2)),
    ],
)
def test_ratio_rule(change, expected):
    assert play("ratio", change) == [expected]


def test_ratio_rule_does_not_grow_a_radius_that_did_not_bind():
    assert play("ratio", -0.5, newton=0.5) == [("take", 1)]


@pytest.mark.parametrize("rule, radius", [("doubling", 0.1), ("ratio", 0.25)])
def test_trial_that_is_not_finite_is_rejected(rule, radius):
    assert play(rule, np.inf) == [("reject", radius)]


@pytest.mark.parametrize("rule", trust_radius.RULES)
def test_endless_rejection_fails(rule):
    assert [tick.verdict for tick in play(rule, *[1] * 40)] == ["reject"] * 39 + ["fail"]


def test_endless_doubling_ends_the_iteration():
    ticks = play("doubling", *-(2.0 ** np.arange(40)))
    assert [tick.verdict for tick in ticks] == ["go on"] * 39 + ["take"]


def test_radius_never_overflows():
    largest = np.finfo(float).max
    assert play("ratio", -largest, radius=largest) == [("take", largest)]
