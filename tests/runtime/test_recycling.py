import numpy as np

from sparse_gears.runtime.recycling import empty, recycling

SHAPE = 1 << 19, 5


def test_memory_is_reused_only_after_its_last_view_has_died():
    with recycling():
        first = empty(SHAPE, float)
        address, view = first.ctypes.data, first[10:].T.view(np.int64)
        del first
        second = empty(SHAPE, float)
        assert not np.may_share_memory(second, view)
        view[:] = 7
        del view
        third = empty(SHAPE, np.int64)
        assert (third.ctypes.data, third[-1, -1]) == (address, 7)
