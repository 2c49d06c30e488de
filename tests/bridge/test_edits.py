"""Changing a structure by one arc, and laying given arcs along a guess."""

import numpy as np
import pytest
from bridge.by_hand import ends, guess_of, instance_named, names
from support import CART, edited, stated

from ocp.bridge import edits
from ocp.bridge.structures import aligned, parse_structure
from ocp.statement.instance import instance_of
from ocp.theory.arcs import FREE, Arc
from ocp.theory.structure_guess import SEED


@pytest.fixture
def cart():
    return instance_named("cart")


@pytest.fixture
def guess(cart):
    return guess_of(cart, "max speed min", [0, 0.5, 2, 2.5])


def test_an_arc_is_dropped_before_it_is_flipped(cart, guess):
    found = [names(cart, each) for each in edits.removals(cart.model, guess, 0)]
    assert found == ["speed min", "min speed min"]


def test_a_boundary_arc_between_equal_arcs_may_shrink_to_a_touch_and_grow_again():
    wall = instance_named("wall")
    guess = guess_of(wall, "regular wall regular", [0, 0.4, 0.6, 1])
    for found in edits.removals(wall.model, guess, 1), edits.omissions(wall.model, guess, {1}):
        dropped, touching = found
        assert (names(wall, dropped), names(wall, touching)) == ("regular", "regular | regular")
    opened = edits.with_touch_opened(wall.model, touching, 1, 0, 0)
    assert opened.arcs == guess.arcs


def test_insertions_are_short_and_start_from_the_junction(cart):
    guess = guess_of(cart, "max min", [0, 1, 2], [[-1, -0.5, 0], [0, 1, 0]])
    (found,) = edits.insertions(cart.model, guess, 1)
    assert names(cart, found) == "max singular min"
    assert found.arc_guesses[1].duration == 2 * SEED
    assert found.arc_guesses[1].at(np.array([0.0, 1.0]))[:, :3].tolist() == [[-0.5, 1, 1]] * 2
    at_the_end = [names(cart, each) for each in edits.insertions(cart.model, guess, 2)]
    assert at_the_end == ["max min max", "max min singular"]


def test_only_junctions_of_different_controls_can_pass_each_other():
    first, last = Arc(("max", "max")), Arc(("min", "min"))
    assert edits.passed(first, Arc(("min", "max")), last) == Arc(("max", "min"))
    assert edits.passed(first, Arc((FREE, "max")), last) is None


def test_a_control_jump_outlives_the_arc_that_it_led_into(cart):
    arcs = [Arc(("max",)), Arc(("min",), control_jumps=True), Arc((FREE,))]
    left = edits.without(guess_of(cart, arcs, [0, 1, 2, 3]), {1})
    assert left.arcs == (Arc(("max",)), Arc((FREE,), control_jumps=True))


def test_a_bang_that_a_mixed_constraint_forbids_is_put_on_it():
    instance = instance_of(stated(edited(CART, "speed: v <= V", "power: u * v <= V")))
    guess = guess_of(instance, "max min", [0, 1, 2], [[0, 0, 0], [1, 2, 0]])
    assert names(instance, edits.admissible(instance, guess)) == "power min"
    slow = guess_of(instance, "max min", [0, 1, 2], [[0, 0, 0], [0, 2, 0]])
    assert edits.admissible(instance, slow) is slow


@pytest.mark.parametrize(
    ("structure", "durations"),
    [
        ("max speed min", [0.5, 1.5, 0.5]),
        ("max singular min", [0.5, 1.5, 0.5]),
        ("min max speed min", [2.5 * SEED, 0.5, 1.5, 0.5]),
        ("max speed min max", [0.5, 1.5, 0.5, 2.5 * SEED]),
    ],
)
def test_given_arcs_take_the_times_of_those_that_they_resemble(cart, guess, structure, durations):
    found = aligned(guess, parse_structure(cart, structure))
    assert names(cart, found) == structure
    assert ends(found) == pytest.approx(np.cumsum(durations))
