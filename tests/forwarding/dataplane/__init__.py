import pytest

pytest.register_assert_rewrite(*(f"{__name__}.{name}" for name in ("one_router", "switch", "transfer", "whole_lsp")))
