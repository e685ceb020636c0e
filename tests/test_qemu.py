"""The guest that other tests boot."""

import pytest

from tests.support import qemu


@pytest.mark.needs(*qemu.NEEDS)
@pytest.mark.timeout(600)
def test_guest_is_set_to_panic_at_a_warning_and_a_panic_fails_with_its_cause():
    qemu.require_kernel()
    script = "sysctl kernel.panic_on_warn; busybox stty sane; echo c > /proc/sysrq-trigger"
    with pytest.raises(qemu.GuestPanic, match=r"panicked: .*sysrq triggered crash") as panic:
        qemu.run_in_guest(["sh", "-c", script], 300)
    assert "kernel.panic_on_warn = 1" in str(panic.value)
