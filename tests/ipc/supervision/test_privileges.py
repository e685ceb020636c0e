import pwd
import shlex
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from agent.gnmi.security import users
from ipc.supervision import state_dir
from ipc.supervision.privileges import Capability
from lab import wait_for

CHECKOUT = Path(__file__).parents[3]


def status(pid):
    return dict(line.split(":\t", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines() if ":\t" in line)


def opening_mounts(stash):
    """Commands that, in a private mount namespace, let any user read a Python that is installed under /root."""
    commands, covered = [], set()
    for path in (Path(sys.base_prefix).resolve(), CHECKOUT):
        if closed := [parent for parent in path.parents if not parent.stat().st_mode & stat.S_IXOTH]:
            kept, top = stash / str(len(commands)), closed[-1]
            commands.insert(0, shlex.join(["mount", "--mkdir", "--bind", str(path), str(kept)]))
            if top not in covered:
                covered.add(top)
                commands.append(shlex.join(["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", str(top)]))
            commands.append(shlex.join(["mount", "--mkdir", "--bind", str(kept), str(path)]))
    return commands


@pytest.mark.needs("root")
def test_each_process_runs_as_the_user_with_only_what_it_needs(lab):
    router = lab.router("r1")
    run = ["lsrd", "run", "--insecure", "--user", "nobody", "--dataplane", "bpf", "--state-dir", str(router.state_dir)]
    script = "; ".join([*opening_mounts(router.directory), f"exec {shlex.join(run)}"])
    with (router.directory / "lsrd.log").open("w") as log:
        router.process = router.spawn("unshare", "--mount", "sh", "-ec", script, stderr=log)
    router.wait_ready()
    frr = lab.frr("f")
    lab.link(router, frr)
    lab.add_routes()
    frr.config = frr.ldp_config()
    frr.start()
    router.enable_ldp()
    router.wait_sessions(frr)
    router.crash("ldp-wire")  # a restarted process gets its capabilities too
    wait_for(lambda: router.sessions().get(frr.loopback) == "operational")

    def kept():
        return {name: Capability(int(status(pid)["CapPrm"], 16)) for name, pid in router.processes().items()}

    wire = Capability.NET_BIND_SERVICE
    forwarding = Capability.NET_ADMIN | Capability.NET_RAW | Capability.SYS_ADMIN | Capability.DAC_OVERRIDE
    expected = {"agent": 0, "ldp-labels": 0, "ldp-wire": wire, "forwarding": forwarding}
    wait_for(lambda: kept() == expected | {"supervisor": wire | forwarding})
    for pid in router.processes().values():
        assert set(status(pid)["Uid"].split()) == {str(pwd.getpwnam("nobody").pw_uid)}
        assert status(pid)["NoNewPrivs"] == "1"
        assert not int(status(pid)["CapEff"], 16) & Capability.DAC_OVERRIDE
    assert int(router.run("cat", "/sys/class/net/lsrd-gso0/queues/rx-0/rps_cpus").stdout.replace(",", ""), 16)
    for directory in (router.state_dir, router.state_dir / "run"):
        assert stat.S_IMODE(directory.stat().st_mode) == 0o700
    assert router.stop() == 0


@pytest.mark.needs("root")
@pytest.mark.parametrize(
    ("user", "message"), [("no-such-user", "there is no user no-such-user"), ("nobody", "belongs to another user")]
)
def test_a_user_that_cannot_work_is_explained(lab, tmp_path, user, message):
    (tmp_path / "precious").touch()
    result = lab.host("h").run("lsrd", "run", "--user", user, "--state-dir", tmp_path, check=False)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert message in result.stderr
    assert tmp_path.stat().st_uid == 0


@pytest.mark.needs("root")
def test_users_added_by_root_before_the_first_start_are_handed_over(tmp_path):
    with users.editing(tmp_path) as known:
        known["alice"] = users.User(users.Role.READ_ONLY, None)
    account = pwd.getpwnam("nobody")
    state_dir.prepare(tmp_path, account)
    assert {path.stat().st_uid for path in (tmp_path, *tmp_path.iterdir())} == {account.pw_uid}


def test_root_closes_circuits_as_the_owner_of_the_state_directory(lab):
    router, account = lab.router("r1"), pwd.getpwnam("nobody")
    router.ip("link add port type veth")
    state_dir.prepare(router.state_dir, account)
    (router.state_dir / "circuits.json").write_text('{"format": 1, "interfaces": ["port"]}')
    script = "; ".join([*opening_mounts(router.directory), f"exec lsrd close-circuits --state-dir {router.state_dir}"])
    assert router.run("unshare", "--mount", "sh", "-ec", script).stdout == "Closed: port.\n"
    assert (router.state_dir / "pseudowires.json").stat().st_uid == account.pw_uid


@pytest.mark.needs("systemd-analyze")
def test_systemd_accepts_the_units(tmp_path):
    for unit in CHECKOUT.glob("packaging/*.service"):
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("ExecStart=lsrd", f"ExecStart={sys.prefix}/bin/lsrd")
        )
    result = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (result.returncode, [line for line in result.stderr.splitlines() if "lsrd" in line]) == (0, [])


def test_a_start_without_a_data_plane_may_remove_the_one_that_a_crash_left(lab):
    router = lab.router("r1", dataplane="bpf")
    router.start()
    router.stop(signal.SIGKILL)
    wait_for(lambda: not router.pids())
    assert "lsrd-gso0" in router.ip("link")
    router.dataplane = "none"
    router.start()
    assert "lsrd-gso0" not in router.ip("link")
