"""pytest for the emulated machine, where the usual plugins and gRPC would take most of a minute to import."""

import os
import sys

import pytest

from lab import Lab


class PlainLabs:
    def pytest_configure(self, config):
        config.addinivalue_line("markers", "needs(*needs): the guest is root and has the host's programs")

    @pytest.fixture
    def lab(self):
        with Lab() as lab:
            yield lab

    @pytest.fixture(scope="module")
    def module_lab(self):
        with Lab() as lab:
            yield lab


if __name__ == "__main__":
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    options = ["--noconftest", "-p", "no:cacheprovider", "-p", "pytest_timeout", "--color=no", "--tb=short", "-qrpfEs"]
    sys.exit(pytest.main([*options, *sys.argv[1:]], plugins=[PlainLabs()]))
