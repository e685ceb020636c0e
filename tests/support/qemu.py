"""Runs a command under Debian's kernel, which has MPLS, in QEMU: emulated, with no network, on our files read-only.

`python -m tests.support.qemu` fetches the kernel into build/ without installing it.
With arguments, it runs them as a command in the guest.
"""

import compileall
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
from tests.support.requirements import REPOSITORY, unavailable

NEEDS = ("qemu-system-x86_64", "busybox", "cpio", "apt-get", "dpkg-deb", "modprobe")

_TO_BOOT = ("virtio_pci", "9pnet_virtio", "9p")
_PRELOADED = (*_TO_BOOT, "veth", "tun", "mpls_router", "mpls_iptunnel", "mpls_gso", "sch_ingress", "cls_bpf")
# Below the package's kernel/ directory. The guest loads these when it needs them.
_ON_DEMAND = ("net", "crypto", "lib", "drivers/net/*.ko*", "drivers/net/bonding", "drivers/net/vxlan")
_ON_DEMAND += ("drivers/net/wireguard", "arch/x86/crypto")
KERNEL = REPOSITORY / f"build/guest-kernel-{zlib.crc32(repr((_PRELOADED, _ON_DEMAND)).encode()):08x}"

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
export PATH={path} HOME=/run TMPDIR=/run LANG=C.UTF-8 PYTHONDONTWRITEBYTECODE=1
cd {directory} && {command}
echo "guest status $?"
/run/busybox poweroff -f
"""


def _output(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def fetch_kernel():
    """Keep only the image, the preloaded modules in the order of loading, and those that may be loaded later."""
    if KERNEL.exists():
        return
    KERNEL.parent.mkdir(exist_ok=True)
    package = re.search(r"Depends: (linux-image-\S+)", _output("apt-cache", "depends", "linux-image-amd64"))[1]
    with tempfile.TemporaryDirectory(dir=KERNEL.parent) as scratch:
        root, kept = Path(scratch), Path(scratch, "kept")
        _output("apt-get", "download", package, cwd=root)
        _output("dpkg-deb", "--extract", next(root.glob("*.deb")), root)
        if not (root / "lib").exists():
            (root / "lib").symlink_to("usr/lib")
        version = next((root / "lib/modules").iterdir()).name
        _output("depmod", "--basedir", root, version)
        plan = _output("modprobe", "--dirname", root, "--set-version", version, "--show-depends", "--all", *_PRELOADED)
        kept.mkdir()
        for number, module in enumerate(dict.fromkeys(re.findall(r"^insmod (\S+)", plan, re.MULTILINE))):
            shutil.copy(module, kept / f"{number:02}-{Path(module).name}")
        shutil.copy(root / f"boot/vmlinuz-{version}", kept / "vmlinuz")
        modules = Path("lib/modules", version)
        patterns = ("modules.builtin*", "modules.order", *(f"kernel/{pattern}" for pattern in _ON_DEMAND))
        for path in [path for pattern in patterns for path in (root / modules).glob(pattern)]:
            target = kept / path.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        _output("depmod", "--basedir", kept, version)
        if not KERNEL.exists():  # another test may have fetched it meanwhile
            kept.rename(KERNEL)


def require_kernel():
    """For a test: fetch the kernel, or skip."""
    try:
        fetch_kernel()
    except subprocess.CalledProcessError as error:
        unavailable(f"cannot fetch Debian's kernel: {error.stderr}")


def _fill_caches():
    """The guest cannot write them, so each of its processes would compile the sources and the schema again."""
    for package in ("agent", "forwarding", "ipc", "lab", "ldp", "tests"):
        compileall.compile_dir(REPOSITORY / package, quiet=2)
    load_schema()


def run_in_guest(command, timeout):
    """The command's exit status, or None if it did not end, and all that the guest printed."""
    _fill_caches()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        modules = sorted(module.name for module in KERNEL.glob("*.ko*"))
        for source in (shutil.which("busybox"), *(KERNEL / module for module in modules)):
            shutil.copy(source, root)
        (root / "init").write_text(_INIT.format(modules=" ".join(modules)))
        modprobe = _MODPROBE.format(modprobe=shutil.which("modprobe"), kernel=shlex.quote(str(KERNEL)))
        (root / "modprobe").write_text(modprobe)
        for script in ("init", "modprobe"):
            (root / script).chmod(0o755)
        path, directory = shlex.quote(os.environ["PATH"]), shlex.quote(str(REPOSITORY))
        (root / "command").write_text(_COMMAND.format(path=path, directory=directory, command=shlex.join(command)))
        _output("cpio", "-o", "-H", "newc", "-O", "initrd", cwd=root, input="\n".join(os.listdir(root)))
        qemu = ["qemu-system-x86_64", "-accel", "tcg", "-m", "2048", "-nodefaults", "-no-reboot", "-display", "none"]
        qemu += ["-serial", "stdio", "-kernel", KERNEL / "vmlinuz", "-initrd", root / "initrd"]
        qemu += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests"]
        qemu += ["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]
        try:
            ended = subprocess.run(qemu, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)
            output = ended.stdout + ended.stderr
        except subprocess.TimeoutExpired as expired:
            output = expired.stdout or b""
    text = output.decode(errors="replace").replace("\r", "")
    status = re.search(r"guest status (\d+)", text)
    return (int(status[1]) if status else None), text


if __name__ == "__main__":
    fetch_kernel()
    if sys.argv[1:]:
        guest_status, printed = run_in_guest(sys.argv[1:], timeout=1200)
        print(printed)
        sys.exit(1 if guest_status is None else guest_status)
