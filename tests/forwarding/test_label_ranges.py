import random

from forwarding.api import label_ranges


def labels(ranges):
    return {label for first, last in ranges for label in range(first, last + 1)}


def test_ranges_behave_as_sets_of_labels():
    chance = random.Random(0)
    for _ in range(300):
        one, other = ([tuple(sorted(chance.choices(range(30), k=2))) for _ in range(chance.randrange(4))] for _ in "ab")
        assert labels(label_ranges.without(one, other)) == labels(one) - labels(other)
        assert labels(label_ranges.within(one, other)) == labels(one) & labels(other)
        merged = label_ranges.merged(one)
        assert labels(merged) == labels(one) and not {last + 1 for _, last in merged} & labels(one)
