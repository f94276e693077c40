import numpy as np
import pytest

import pbkn
from pbkn.common import limits
from pbkn.common.errors import check_choice, check_count, import_extra


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(pbkn.PbknWarning) as caught:
        pbkn.dataset(pbkn.models.canonical(), observed=[[1, np.inf]])
    assert caught[0].filename == __file__


def test_an_unknown_choice_gets_the_nearest_and_the_list():
    with pytest.raises(pbkn.PbknError, match=r"Did you mean 'gaussian'\?.*mc_dropout, gaussian"):
        check_choice("guide", "gausian", ["mc_dropout", "gaussian"])


@pytest.mark.parametrize("value", [0, 2.0, True, "3", None, 11])
def test_a_count_is_a_whole_number_in_range(value):
    assert check_count("members", np.int64(10), most=10) == 10
    with pytest.raises(pbkn.PbknError, match="members"):
        check_count("members", value, most=10)


def test_a_missing_extra_names_the_command_that_installs_it():
    assert import_extra("numpy", "arrays", "Adding") is np
    with pytest.raises(pbkn.PbknError, match=r'Drawing needs.*pip install "\.\[art\]"'):
        import_extra("not_installed", "art", "Drawing")


def test_memory_is_refused_only_above_the_limit():
    limits.check_memory("The result", limits.ARRAY_BYTES / 8, "Use less.")
    with pytest.raises(pbkn.PbknError, match=r"The result would take 8\.0 GB.*Use less"):
        limits.check_memory("The result", 2**30, "Use less.")
