"""Private network namespaces, so that test traffic never meets a real interface. Needs root."""

import contextlib
import ctypes
import os
import subprocess
import uuid

from tests.support.needs import need_program, need_root

_CLONE_NEWNET = 0x40000000


class Namespace:
    """A new namespace with loopback up, deleted when the `with` block ends.

    IPv6 is off on its interfaces, so that the kernel sends nothing unasked and counts are exact.
    """

    def __init__(self):
        self.name = f"sketchtap-{uuid.uuid4().hex[:12]}"

    def __enter__(self):
        need_root()
        self._ip = need_program("ip")
        subprocess.run([self._ip, "netns", "add", self.name], check=True)
        with self.entered(), open("/proc/sys/net/ipv6/conf/default/disable_ipv6", "w") as switch:
            switch.write("1")
        self.ip("link set lo up")
        return self

    def __exit__(self, *_):
        subprocess.run([self._ip, "netns", "delete", self.name], check=True)

    def ip(self, arguments):
        """Run `ip ARGUMENTS` here."""
        subprocess.run([self._ip, "-n", self.name, *arguments.split()], check=True)

    def command(self, *argv):
        """The command line that runs `argv` here. It execs, so signals reach the program."""
        return [self._ip, "netns", "exec", self.name, *map(str, argv)]

    def run(self, *argv, **options):
        return subprocess.run(self.command(*argv), check=True, **options)

    @contextlib.contextmanager
    def entered(self):
        """Move this thread here. Sockets, threads and processes made meanwhile stay here."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as target:
            _enter(target)
            try:
                yield
            finally:
                _enter(home)


def connect(left, left_name, right, right_name, left_address=None, right_address=None):
    """Join two namespaces by a veth pair and bring it up. An address is like `192.0.2.1/24`."""
    left.ip(f"link add {left_name} type veth peer name {right_name} netns {right.name}")
    for side, name, address in (left, left_name, left_address), (right, right_name, right_address):
        if address:
            side.ip(f"address add {address} dev {name}")
        side.ip(f"link set {name} up")


def _enter(namespace_file):
    if ctypes.CDLL(None, use_errno=True).setns(namespace_file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
