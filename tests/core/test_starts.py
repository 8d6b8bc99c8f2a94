import pytest

from sparse_gears.core.starts import StartCounts, StartLimits, start_numbers

LIMITS = StartLimits(seconds=1, starts=5, unconfirmed_seconds=10, unconfirmed_starts=8, repeats=1)


@pytest.mark.parametrize(
    ("seconds", "misfits", "tried"),
    [
        (0.3, [1] * 9, 3),  # A fourth start would pass the second.
        (0.01, [1] * 9, 5),
        (0.3, range(9, 0, -1), 8),  # Each is better than the last, so none is confirmed.
        (3, range(9), 3),
    ],
)
def test_starts_go_on_while_they_are_cheap_or_the_best_is_unconfirmed(seconds, misfits, tried):
    counts, best = StartCounts(seed=0), float("inf")
    for number in start_numbers(counts, None, lambda: LIMITS):
        counts.seconds += seconds
        counts.record(misfits[number], best, 1e-3)
        best = min(best, misfits[number])
    assert counts.starts == tried


def test_the_starts_that_are_asked_for_are_tried_whatever_they_cost():
    assert list(start_numbers(StartCounts(seed=0, seconds=100), 3, lambda: LIMITS)) == [0, 1, 2]
