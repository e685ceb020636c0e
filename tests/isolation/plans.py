"""The rounds of `make test` and `make interop`. Each slow plan has its own test file, so that workers share them."""

from tests.isolation.rounds import build, play

GRACEFUL, ABRUPT = 1, 2  # seeds: with graceful restart, and without

STOPS = [
    "stop:b",
    "kill:a+stop:t+stop:b",
    "pause:a+kill-ldp-labels:b+kill-ldp-wire:t",
    "pause-process:b+kill-forwarding:a+kill-agent:c",
    "kill:t",
]
REBOOTS = {
    GRACEFUL: ["kill:a+reboot-without-checkpoint:t", "kill:a+reboot-without-files:b", "reboot:c+static-old-labels:b"],
    ABRUPT: ["kill:a+reboot-without-files:t", "pause:a+reboot:b", "reboot-with-only-store:c"],
}
CHANGES = [
    "pause:a+static-labels:b+static-lsps:t+static-lsps:c",
    "static-labels:c",
    "pause:a+move-block:t+static-lsps-on-old-labels:t+move-block:b+static-old-labels:b",
    "pause:b+delete-services:a+withdraw-routes:t",
    "withdraw-routes:b+move-service:a+swap-ports:c",
    "reroute:t+toggle-control-word:a",
    "remake-port:a",
    "remake-port-while-stopped:c",
    "toggle-graceful-restart:b",
]
AFTER_UPGRADES = ["kill:a+stop:b"]
PAST_THE_HOLD_TIMES = ["kill:a+static-labels-until-used:b", "pause:a+static-labels-until-used:c"]
IN_GUEST = [
    "stop:b",
    "pause:a+static-labels:b+static-lsps:t",
    "move-block:t+swap-ports:c",
    "kill:a+reboot-without-checkpoint:t",
    "kill:a+static-labels-until-used:b",
]


def assert_isolated(lab, seed, rounds):
    with build(lab, seed) as faults:
        assert_no_leak(faults, rounds)


def assert_no_leak(faults, rounds):
    leaks = [f"{text}: {leak}" for text in rounds for leak in play(faults, text)]
    assert not leaks, "\n".join(leaks)
