import pytest

SHARED_TESTS = [f"{__name__}.{name}" for name in ("bench", "one_router", "repairs", "switch", "transfer", "whole_lsp")]
pytest.register_assert_rewrite(*SHARED_TESTS)
