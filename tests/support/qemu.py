"""Runs a command under Debian's kernel, which has MPLS, in QEMU: emulated, with no network, on our files read-only.

The kernel is that of this machine's release, or of another suite of the archive. It is fetched into build/, and not
installed. It panics at its first warning. The guest has one CPU.
"""

import argparse
import compileall
import functools
import lzma
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

from agent.schema.loader import load_schema
from tests.emulated import BOOT_MARK
from tests.support.requirements import REPOSITORY, unavailable

NEEDS = ("qemu-system-x86_64", "busybox", "cpio", "apt-get", "dpkg-deb", "modprobe")
NEWEST = "unstable"  # the suite with the newest release of Linux; "experimental" has the candidates for the next

_TO_BOOT = ("virtio_pci", "9pnet_virtio", "9p")
_PRELOADED = (*_TO_BOOT, "veth", "tun", "mpls_router", "mpls_iptunnel", "mpls_gso", "sch_ingress", "cls_bpf")
# Below the package's kernel/ directory. The guest loads these when it needs them.
_ON_DEMAND = ("net", "crypto", "lib", "drivers/net/*.ko*", "drivers/net/bonding", "drivers/net/vxlan")
_ON_DEMAND += ("drivers/net/wireguard", "drivers/net/ethernet/intel/e1000", "arch/x86/crypto")
_KERNEL = REPOSITORY / f"build/guest-kernel-{zlib.crc32(repr((_PRELOADED, _ON_DEMAND)).encode()):08x}"
_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_BOOT_OPTIONS = "console=ttyS1 loglevel=5 panic=-1 panic_on_warn=1 mitigations=off init_on_alloc=0 cryptomgr.notests"

_INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module; done
/busybox mkdir /host
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mount -t tmpfs run /host/run
/busybox cp /busybox /command /modprobe /host/run/
echo /run/modprobe > /host/proc/sys/kernel/modprobe
exec /busybox switch_root /host /run/busybox sh /run/command
"""
_MODPROBE = """#!/run/busybox sh
exec {modprobe} --dirname {kernel} "$@"
"""
_COMMAND = """
exec <> /dev/ttyS0 >&0 2>&0
export PATH={path} HOME=/run TMPDIR=/run LANG=C.UTF-8 PYTHONDONTWRITEBYTECODE=1
cd {directory} && {command}
echo "guest status $?"
/run/busybox stty sane  # waits until all has been sent
/run/busybox poweroff -f
"""


class GuestPanic(AssertionError):
    """The guest's kernel has warned or crashed."""


def _output(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def _read_suite(suite, state):
    """Fetch a suite's list of packages into a folder, and return the options with which apt uses only that."""
    mirrors = _output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian").split()
    if not mirrors:
        raise LookupError("apt knows no mirror of Debian; run apt-get update")
    (state / "lists/partial").mkdir(parents=True)
    (state / "status").touch()
    (state / "sources.list").write_text(f"deb [signed-by={_KEYRING} target=Packages] {mirrors[0]} {suite} main\n")
    places = {"Etc::sourcelist": state / "sources.list", "Etc::sourceparts": "-", "Cache": state}
    places |= {"State::lists": state / "lists", "State::status": state / "status"}
    options = [f"-oDir::{name}={place}" for name, place in places.items()]
    _output("apt-get", *options, "update", "--error-on=any")
    return options


def _dependencies(apt_options, package, pattern):
    return re.findall(rf"Depends: ({pattern}\S+)", _output("apt-cache", *apt_options, "depends", package))


@functools.cache
def fetch_kernel(suite=None):
    """The folder of a kernel. Another suite than the machine's own is asked for its latest in each process."""
    if not suite and _KERNEL.exists():
        return _KERNEL
    _KERNEL.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_KERNEL.parent) as scratch:
        root = Path(scratch)
        options = _read_suite(suite, root / "apt") if suite else []
        (image,) = _dependencies(options, "linux-image-amd64", "linux-image-")
        version = image.removeprefix("linux-image-")
        kernel = Path(f"{_KERNEL}-{version}") if suite else _KERNEL
        if not kernel.exists():
            parts = _dependencies(options, image, "linux-(?:base|binary|modules)-")  # newer images are split
            _output("apt-get", *options, "download", image, *parts, cwd=root)
            kept = _unpack(root, version)
            if not kernel.exists():  # another test may have fetched it meanwhile
                kept.rename(kernel)
    return kernel


def _unpack(root, version):
    """Keep only the image, the preloaded modules in the order of loading, and those that may be loaded later."""
    for package in root.glob("*.deb"):
        _output("dpkg-deb", "--extract", package, root)
    if not (root / "lib").exists():
        (root / "lib").symlink_to("usr/lib")
    kept, modules = root / "kept", Path("lib/modules", version)
    _output("depmod", "--basedir", root, version)
    plan = _output("modprobe", "--dirname", root, "--set-version", version, "--show-depends", "--all", *_PRELOADED)
    kept.mkdir()
    for number, module in enumerate(map(Path, dict.fromkeys(re.findall(r"^insmod (\S+)", plan, re.MULTILINE)))):
        content = lzma.decompress(module.read_bytes()) if module.suffix == ".xz" else module.read_bytes()
        (kept / f"{number:02}-{module.name.removesuffix('.xz')}").write_bytes(content)
    shutil.copy(next(filter(Path.exists, [root / modules / "vmlinuz", *root.glob("boot/vmlinuz-*")])), kept / "vmlinuz")
    patterns = ("modules.builtin*", "modules.order", *(f"kernel/{pattern}" for pattern in _ON_DEMAND))
    for path in [path for pattern in patterns for path in (root / modules).glob(pattern)]:
        target = kept / path.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
    _output("depmod", "--basedir", kept, version)
    return kept


def require_kernel(suite=None):
    """For a test: fetch the kernel, or skip."""
    try:
        fetch_kernel(suite)
    except (subprocess.CalledProcessError, LookupError) as error:
        unavailable(f"cannot fetch Debian's kernel: {getattr(error, 'stderr', error)}")


def _fill_caches():
    """The guest cannot write them, so each of its processes would compile the sources and the schema again."""
    for package in ("agent", "bench", "forwarding", "ipc", "lab", "ldp", "tests"):
        compileall.compile_dir(REPOSITORY / package, quiet=2)
    load_schema()


def _nic_options(pairs):
    """Each pair has a hub of its own, which leads nowhere else."""
    for number in range(2 * pairs):
        yield from ("-netdev", f"hubport,id=nic{number},hubid={number // 2}")
        yield from ("-device", f"e1000,netdev=nic{number},romfile=")


def run_in_guest(command, timeout, suite=None, *, counted=False, nic_pairs=0):
    """The command's exit status, or None if it did not end, and all that it printed. Raises GuestPanic.

    With `counted`, each instruction takes a nanosecond on the guest's clock, however busy this machine is.
    `nic_pairs` gives it e1000 NICs that are joined back to back: eth0 with eth1, eth2 with eth3, and so on.
    """
    kernel = fetch_kernel(suite)
    _fill_caches()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        modules = sorted(module.name for module in kernel.glob("*.ko"))
        for source in (shutil.which("busybox"), *(kernel / module for module in modules)):
            shutil.copy(source, root)
        (root / "init").write_text(_INIT.format(modules=" ".join(modules)))
        modprobe = _MODPROBE.format(modprobe=shutil.which("modprobe"), kernel=shlex.quote(str(kernel)))
        (root / "modprobe").write_text(modprobe)
        for script in ("init", "modprobe"):
            (root / script).chmod(0o755)
        path, directory = shlex.quote(os.environ["PATH"]), shlex.quote(str(REPOSITORY))
        line = ("/run/modprobe e1000 && " if nic_pairs else "") + shlex.join(command)
        (root / "command").write_text(_COMMAND.format(path=path, directory=directory, command=line))
        _output("cpio", "-o", "-H", "newc", "-O", "initrd", cwd=root, input="\n".join(os.listdir(root)))
        qemu = ["qemu-system-x86_64", "-accel", "tcg", "-m", "2048", "-nodefaults", "-no-reboot", "-display", "none"]
        qemu += ["-serial", "stdio", "-serial", f"file:{root}/console"]  # so that the kernel breaks no line of ours
        qemu += ["-kernel", kernel / "vmlinuz", "-initrd", root / "initrd", "-append", f"{_BOOT_OPTIONS} {BOOT_MARK}"]
        qemu += ["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]
        qemu += [*(("-icount", "shift=0") if counted else ()), *_nic_options(nic_pairs)]
        (root / "console").touch()
        try:
            ended = subprocess.run(qemu, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)
            output = ended.stdout + ended.stderr
        except subprocess.TimeoutExpired as expired:
            output = expired.stdout or b""
        console = (root / "console").read_text(errors="replace")
    text = output.decode(errors="replace").replace("\r", "")
    if "Kernel panic" in console:
        cause = re.search(r"(WARNING:|BUG|Kernel panic).*", console)[0]
        raise GuestPanic(f"the guest's kernel panicked: {cause}\n{console}\nThe command had printed:\n{text}")
    status = re.search(r"guest status (\d+)", text)
    return (int(status[1]), text) if status else (None, text + console)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.support.qemu", description=__doc__)
    parser.add_argument("--suite", help=f"take the kernel from this suite of Debian; {NEWEST} has the newest")
    parser.add_argument("--counted", action="store_true", help="the guest's clock counts instructions, 1 ns each")
    parser.add_argument("--nic-pairs", type=int, default=0, help="of e1000 NICs: eth0 is joined to eth1, and so on")
    parser.add_argument("--timeout", type=float, default=1200, help="in seconds")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="without one, the kernel is only fetched")
    arguments = parser.parse_args()
    fetch_kernel(arguments.suite)
    if arguments.command:
        try:
            hardware = {"counted": arguments.counted, "nic_pairs": arguments.nic_pairs}
            status, printed = run_in_guest(arguments.command, arguments.timeout, arguments.suite, **hardware)
        except GuestPanic as panic:
            status, printed = None, panic
        print(printed)
        sys.exit(1 if status is None else status)


if __name__ == "__main__":
    main()
