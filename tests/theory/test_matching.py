"""Matching by augmenting paths."""

from ocp.theory.matching import augment


def matched(*choices):
    owners = {}
    return [augment(owners, item, choices.__getitem__) for item in range(len(choices))], owners


def test_a_free_choice_goes_before_a_preferred_one_that_is_taken():
    assert matched([5, 6], [5, 7]) == ([True, True], {5: 0, 7: 1})


def test_others_move_along_a_path_to_make_room():
    assert matched([5, 6], [7, 8], [5, 7], [5]) == ([True] * 4, {5: 3, 6: 0, 7: 2, 8: 1})


def test_an_item_that_cannot_be_placed_changes_nothing():
    assert matched([5, 6], [5, 6], [6, 5]) == ([True, True, False], {5: 0, 6: 1})
