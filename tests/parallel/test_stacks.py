"""Several numberings, one after the other."""

import numpy as np
from support.domains import COMM

from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.stacks import Stack


def test_a_row_of_equal_entries_has_a_gain():
    for size in range(2, 40, 2):
        layout = Layout.of(COMM, size)
        stack = Stack([Numbering(layout, layout.owned[:0])])
        assert stack.gains(lambda u, stack=stack: np.abs(stack.sums(u)))[0, 0] > 0
