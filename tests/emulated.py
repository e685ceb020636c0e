"""Tells a guest in QEMU from the machine itself. It stands apart from tests.support, which a guest imports slowly."""

from pathlib import Path

BOOT_MARK = "lsrd_test_guest"  # on the kernel's command line


def is_guest():
    return BOOT_MARK in Path("/proc/cmdline").read_text().split()
