"""What the large lists report as changed must be all that changed, in whatever order their columns arrive."""

from hypothesis import given, settings
from hypothesis import strategies as st

from agent.models.ldp.bindings import _FecLabels
from forwarding.api import Lfib
from ipc import fec
from ipc.fec_table import ABSENT, FecIndex, FecTable

FECS = [fec.parse("10.0.0.1"), fec.parse("10.0.0.2")]
cells = st.tuples(st.integers(0, 6), st.sampled_from(FECS), st.sampled_from([16, 16, 3, ABSENT]))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(cells, min_size=8))
def test_an_entry_changes_only_when_it_is_reported_and_from_what_is_reported(steps):
    index = FecIndex()
    advertised, received, lfib = FecTable("advertised", index), FecTable("received", index), Lfib(index)
    columns = [lfib.in_labels, *(table[peer] for table in (advertised, received, lfib.used) for peer in ("a:0", "b:0"))]
    rows, reported = _FecLabels(4, advertised, received, lfib), {}

    def entries(keys, found):
        return {key: row and rows.entry(*row) for key, row in zip(keys, found, strict=True)}

    rows.listener = lambda keys, before: reported.update(entries(keys, before))
    for column, key, label in steps:
        before = entries(FECS, rows.read(FECS))
        reported.clear()
        columns[column].set(key, label)
        assert entries(FECS, rows.read(FECS)) | reported == before
