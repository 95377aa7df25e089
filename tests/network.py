"""Network namespaces, so that no test's multicast can reach a real network."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

from codedcache_client import Operator

_CLONE_NEWNET = 0x40000000


class NoNamespaceError(Exception):
    pass


def shell(*command):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


@contextmanager
def private_network():
    """Move this thread, and all that it starts, to a new namespace that has only loopback."""
    if sys.platform != "linux" or not shutil.which("ip"):
        raise NoNamespaceError("network namespaces need Linux and iproute2")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        if libc.unshare(_CLONE_NEWNET):
            raise NoNamespaceError(
                f"network namespaces need root: {os.strerror(ctypes.get_errno())}"
            )
        try:
            shell("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert libc.setns(home.fileno(), _CLONE_NEWNET) == 0


class Bridge:
    """Hosts in namespaces of their own, on one bridge. Make it inside `private_network`.

    Host 0 is the server. Each namespace lives as long as a process that this object holds.
    """

    def __init__(self, hosts):
        self._holders = []
        shell("ip", "link", "add", "bridge", "type", "bridge", "mcast_snooping", 0)
        shell("ip", "address", "add", "10.77.0.254/24", "dev", "bridge")
        shell("ip", "link", "set", "bridge", "up")
        for host in range(hosts):
            holder = subprocess.Popen(
                ["unshare", "--net", "sh", "-c", "echo; read _"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            holder.stdout.readline()
            self._holders.append(holder)
            port = f"port{host}"
            shell(
                "ip",
                "link",
                "add",
                port,
                "type",
                "veth",
                "peer",
                "name",
                "eth0",
                "netns",
                holder.pid,
            )
            shell("ip", "link", "set", port, "master", "bridge", "up")
            self.run(host, "ip", "link", "set", "eth0", "addrgenmode", "none")
            self.run(host, "ip", "address", "add", f"{self.address(host)}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                self.run(host, "ip", "link", "set", device, "up")

    def address(self, host):
        return f"10.77.0.{host + 1}"

    def on(self, host):
        """What to put before a command to run it on that host."""
        return ["nsenter", f"--net=/proc/{self._holders[host].pid}/ns/net"]

    def run(self, host, *command):
        return shell(*self.on(host), *command)

    def shape(self, rate):
        """Limit all that the server sends."""
        queue = "tbf", "rate", rate, "burst", "32kb", "limit", "4mb"
        self.run(0, "tc", "qdisc", "replace", "dev", "eth0", "root", *queue)

    def filter(self, host, hook, *rules):
        chain = f"chain c {{ type filter hook {hook} priority 0; {'; '.join(rules)}; }}"
        self.run(host, "nft", f"flush ruleset; table ip t {{ {chain}; }}")

    def counters(self, host):
        """The packets and bytes that each of `filter`'s rules has counted."""
        items = json.loads(self.run(host, "nft", "--json", "list", "ruleset"))["nftables"]
        parts = [part for item in items if "rule" in item for part in item["rule"]["expr"]]
        return [
            (part["counter"]["packets"], part["counter"]["bytes"])
            for part in parts
            if "counter" in part
        ]

    def bytes_sent(self):
        """The kernel's counter for the server's interface."""
        (link,) = json.loads(self.run(0, "ip", "--json", "--stats", "link", "show", "eth0"))
        return link["stats64"]["tx"]["bytes"]

    def deploy(self, site, users, *arguments, **options):
        """A server on host 0 and a client on each other host, placed and ready."""
        site.serve("--host", self.address(0), "-K", users, *arguments, prefix=self.on(0), **options)
        site.operator = site.closing(Operator(site.url, token=site.state / "operator-token"))
        for user in range(1, users + 1):
            site.client(user, "--token-file", site.state / "join-token", prefix=self.on(user))
        site.wait_until_placed()

    def close(self):
        for holder in self._holders:
            holder.communicate()
