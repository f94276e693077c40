import numpy as np
import pytest

import pbkn

SS = pbkn.models.constant_velocity(["x"])


def data(count=12, group=None):
    return pbkn.dataset(SS, observed=np.zeros((count, 2, 1)), group=group)


def members(part):
    return part.trajectory.values.tolist()


@pytest.mark.parametrize(("test", "size"), [(0.25, 3), (5, 5), (0.001, 1), (0.999, 11)])
def test_the_parts_divide_the_data_and_keep_its_order(test, size):
    train, held = map(members, pbkn.split(data(), test=test))
    assert len(held) == size
    assert sorted(train + held) == list(range(12))
    assert (train, held) == (sorted(train), sorted(held))


def test_the_seed_fixes_the_choice():
    first, again, other = (members(pbkn.split(data(), test=0.5, seed=s)[1]) for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("seed", range(5))
def test_a_group_is_never_divided(seed):
    train, held = pbkn.split(data(group=list("aaaaaabbbccd")), test=0.3, seed=seed)
    assert not set(train.group.values) & set(held.group.values)
    assert 3 <= held.sizes["trajectory"] <= 6


def test_groups_may_be_named():
    assert members(pbkn.split(data(4, list("abab")), test=["b"])[1]) == [1, 3]


@pytest.mark.parametrize(
    ("given", "test", "message"),
    [
        (data(1), 0.5, "at least two trajectories"),
        (data(2, ["a", "a"]), 0.5, "never divided"),
        (data(), 1.0, "between 0 and 1"),
        (data(), 12, "from 1 to 11"),
        (data(2, ["monday", "friday"]), ["mondy"], "Did you mean 'monday'"),
        (data(2, ["a", "b"]), ["a", "b"], "not all"),
        ([data()], 0.5, "must be an xarray Dataset"),
    ],
)
def test_impossible_splits_are_explained(given, test, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.split(given, test=test)
