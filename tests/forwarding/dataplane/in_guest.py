"""pytest for the emulated machine, where the usual plugins and gRPC would take most of a minute to import."""

import os
import sys

import pytest

from lab import Lab
from tests.forwarding.dataplane import SHARED_TESTS


class PlainLabs:
    def pytest_configure(self, config):
        config.addinivalue_line("markers", "needs(*needs): the guest is root and has the host's programs")
        pytest.register_assert_rewrite(*SHARED_TESTS)

    @pytest.fixture
    def lab(self):
        with Lab() as lab:
            yield lab

    @pytest.fixture(scope="module")
    @classmethod
    def module_lab(cls):
        with Lab() as lab:
            yield lab


if __name__ == "__main__":
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    options = ["--noconftest", "-p", "no:cacheprovider", "-p", "pytest_timeout", "--color=no", "--tb=short", "-qrpfEs"]
    sys.exit(pytest.main([*options, *sys.argv[1:]], plugins=[PlainLabs()]))
