import pytest

from tests.support import REPOSITORY
from tests.support.demo import install_and_run_demo


@pytest.mark.needs("root", "uv", "git")
@pytest.mark.skipif(not (REPOSITORY / ".git").exists(), reason="not a git checkout")
def test_install_of_the_last_commit_runs_the_demo(tmp_path):
    install_and_run_demo(f"git+{REPOSITORY.as_uri()}", tmp_path)
