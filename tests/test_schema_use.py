"""Every leaf that lsrd supports is exercised by some test. This file runs last; see tests/support/schema_use.py."""

import os

import pytest

from tests.support import REPOSITORY, schema_use, wait_for


@pytest.mark.needs("root", "frr")
@pytest.mark.timeout(1000)
def test_every_configuration_leaf_is_set_and_every_state_leaf_is_read(request):
    option = request.config.option
    whole = {(request.config.invocation_params.dir / path).resolve() for path in request.config.args}
    filters = ("keyword", "markexpr", "deselect", "ignore", "ignore_glob", "lf")
    if any(getattr(option, name, None) for name in filters) or not whole & {REPOSITORY, REPOSITORY / "tests"}:
        pytest.skip("only a run of all the tests can be judged")
    other_workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")) - 1
    wait_for(lambda: len(schema_use.recorded(schema_use.RUN)) >= other_workers, "the other workers", timeout=900)

    unused = schema_use.unused(schema_use.used.union(*schema_use.recorded(schema_use.RUN)))
    assert not unused, "\n".join(unused)
