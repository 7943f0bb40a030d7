"""Sweeps a real Mininet under one of Ryu's stock applications: mininet_driver.py OFPROBE CASE.

Run it in new user, network, mount and process namespaces. It gives them a private /run and /tmp,
so that Open vSwitch, Ryu and Mininet use their usual places. It prints what it saw as JSON.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

SWEEPS = 10
RYU = "http://127.0.0.1:8080"
REPOSITORY = Path.cwd()
LOG = Path("/run/ryu.log")


def run(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def wait_for(what, condition):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting for {what}\n{LOG.read_text()[-3000:]}")
        time.sleep(0.1)


def make_private_machine(ofprobe):
    """Hides this machine's /run and /tmp, and starts an Open vSwitch in their place."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    run("mount", "-t", "tmpfs", "none", "/run")
    for name in ["bin", "cache", "openvswitch"]:
        Path("/run", name).mkdir()
    Path("/run/bin/ofprobe").touch()
    run("mount", "--bind", ofprobe, "/run/bin/ofprobe")
    run("mount", "--bind", cache, "/run/cache")
    Path("/run/logger.py").write_text((REPOSITORY / "tests/live/packet_logger.py").read_text())
    # This process is root in its namespaces already.
    Path("/run/bin/sudo").write_text('#!/bin/sh\nexec "$@"\n')
    Path("/run/bin/sudo").chmod(0o755)
    LOG.touch()
    os.chdir("/run")
    run("mount", "-t", "tmpfs", "none", "/tmp")
    os.environ.update(
        PATH="/run/bin:/usr/sbin:/usr/bin:/sbin:/bin",
        HOME="/run",
        XDG_CACHE_HOME="/run/cache",
        OVS_DBDIR="/run",
        OVS_LOGDIR="/run",
        OVS_SYSLOG_METHOD="null",
    )
    os.environ.pop("OVS_RUNDIR", None)
    run("ip", "link", "set", "lo", "up")
    run("ovsdb-tool", "create")
    daemon = ["--detach", "--pidfile", "-vconsole:off"]
    run("ovsdb-server", "--remote=punix:/run/openvswitch/db.sock", *daemon)
    run("ovs-vsctl", "--no-wait", "init")
    run("ovs-vswitchd", "--disable-system", *daemon)


def rest(method, path, body=None):
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(RYU + path, data, method=method)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(request) as response:
            return response.read().decode()
    except OSError:
        return None


def configure(method, path, body=None):
    wait_for(path, lambda: "success" in (rest(method, path, body) or ""))


def start_ryu(*arguments):
    command = ["ofprobe", "ryu-manager", *arguments, "/run/logger.py"]
    subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=LOG.open("a"), stderr=LOG.open("a"))
    wait_for("Ryu", lambda: rest("GET", "/stats/switches"))


def build(is_ring=False, is_routed=False, has_controller=True):
    """Three switches in a line or a ring, each with one host."""
    net = Mininet(switch=OVSSwitch, controller=None, autoSetMacs=True)
    if has_controller:
        net.addController(RemoteController("c0", ip="127.0.0.1", port=6653))
    mode = "secure" if has_controller else "standalone"
    switches = []
    for number in [1, 2, 3]:
        switch = net.addSwitch(f"s{number}", datapath="user", failMode=mode)
        routed = {"ip": f"10.0.{number}.2/24", "defaultRoute": f"via 10.0.{number}.1"}
        net.addLink(net.addHost(f"h{number}", **(routed if is_routed else {})), switch)
        switches.append(switch)
    for first, second in [(0, 1), (1, 2), (2, 0)][: 3 if is_ring else 2]:
        net.addLink(switches[first], switches[second])
    net.start()
    return net


def dpid(number):
    return f"{number:016x}"


def set_up_router():
    start_ryu("ryu.app.rest_router")
    net = build(is_routed=True)
    settings = {
        1: ["10.0.1.1/24", "10.0.12.1/24", {"gateway": "10.0.12.2"}],
        2: [
            *("10.0.2.1/24", "10.0.12.2/24", "10.0.23.2/24"),
            {"destination": "10.0.1.0/24", "gateway": "10.0.12.1"},
            {"destination": "10.0.3.0/24", "gateway": "10.0.23.3"},
        ],
        3: ["10.0.3.1/24", "10.0.23.3/24", {"gateway": "10.0.23.2"}],
    }
    for kind in [str, dict]:
        for number, items in settings.items():
            for item in filter(lambda item, kind=kind: isinstance(item, kind), items):
                body = {"address": item} if kind is str else item
                configure("POST", f"/router/{dpid(number)}", body)
    return net


def set_up_firewall():
    start_ryu("ryu.app.rest_firewall")
    net = build()
    for number in [1, 2, 3]:
        configure("PUT", f"/firewall/module/enable/{dpid(number)}")
        configure(
            "POST", f"/firewall/rules/{dpid(number)}", {"dl_type": "IPv4", "nw_proto": "ICMP"}
        )
        denial = {"dl_type": "IPv4", "nw_proto": "TCP", "tp_dst": 23, "actions": "DENY"}
        configure("POST", f"/firewall/rules/{dpid(number)}", denial)
    return net


def set_up_qos():
    # As in Ryu's own guide, the learning switch is moved to table 1, behind the QoS rules.
    stock = next(Path("/run/cache/ofprobe").glob("ryu-*/lib/*/*/ryu/app/simple_switch_13.py"))
    moved = stock.read_text().replace("OFPFlowMod(", "OFPFlowMod(table_id=1, ")
    Path("/run/qos_switch.py").write_text(moved)
    start_ryu("ryu.app.rest_qos", "ryu.app.rest_conf_switch", "/run/qos_switch.py")
    net = build()
    for number in [1, 2, 3]:
        for action in [{"mark": "26"}, {"queue": "1"}]:
            match = {"nw_dst": "10.0.0.1", "nw_proto": "UDP", "tp_dst": 5000 + len(str(action))}
            configure("POST", f"/qos/rules/{dpid(number)}", {"match": match, "actions": action})
    return net


def set_up(case):
    special = {
        "rest_router": set_up_router,
        "rest_firewall": set_up_firewall,
        "rest_qos": set_up_qos,
    }
    if case in special:
        return special[case]()
    if case == "standalone":
        return build(has_controller=False)
    # This application floods LLDP, so that Ryu lists a link that does not exist.
    flags = ["--observe-links"] if case == "example_switch_13" else []
    start_ryu(*flags, f"ryu.app.{case}")
    net = build(is_ring=case == "simple_switch_stp_13")
    if case == "simple_switch_stp_13":
        wait_for("the tree", lambda: len(re.findall(r"/ FORWARD$", LOG.read_text(), re.M)) >= 8)
    return net


def count_lost(output):
    """Counts the requests without a reply, up to the last that got one."""
    answered = {int(number) for number in re.findall(r"bytes from .*icmp_seq=(\d+)", output)}
    return {"sent": max(answered, default=0), "lost": max(answered, default=0) - len(answered)}


def sweep_while_pinging(case):
    net = set_up(case)
    wait_for("every host to reach every other", lambda: net.pingAll(timeout="1") == 0)
    pings = []
    for index, host in enumerate(net.hosts):
        output = Path(f"/run/{host.name}.ping")
        command = ["stdbuf", "-oL", "ping", "-n", "-i", "0.05", net.hosts[index - 1].IP()]
        pings.append((host.popen(command, stdout=output.open("w")), output))
    sources = [["--ovs", "local"]] + ([] if case == "standalone" else [["--ryu", RYU]])
    sweeps = []
    for source in sources:
        for _ in range(SWEEPS):
            command = ["ofprobe", "sweep", "--json", *source]
            ended = subprocess.run(command, text=True, capture_output=True)
            report = json.loads(ended.stdout or "null")
            sweeps.append({"status": ended.returncode, "stderr": ended.stderr, "report": report})
    # A reply after the last sweep shows that no request was lost at the end.
    sent = [count_lost(output.read_text())["sent"] for _, output in pings]
    for before, (process, output) in zip(sent, pings):
        wait_for("a ping", lambda o=output, n=before: count_lost(o.read_text())["sent"] > n + 1)
        process.send_signal(signal.SIGINT)
    learned = "".join(run("ovs-appctl", "fdb/show", switch.name) for switch in net.switches)
    frames = re.findall(r"logged frame (\w+)", LOG.read_text())
    return {
        "sweeps": sweeps,
        "pings": [count_lost(output.read_text()) for _, output in pings],
        "frames_seen": len(frames),
        "probes_seen": [frame for frame in frames if b"ofprb".hex() in frame],
        "interface_addresses": re.findall(r"(?:\w\w:){5}\w\w", run("ip", "link")),
        "addresses_learned": re.findall(r"(?:\w\w:){5}\w\w", learned),
    }


def follow_readme(commands):
    """Runs the README's commands: Ryu, Mininet, and then each sweep."""
    ryu, mininet, *sweeps = commands
    log = LOG.open("a")
    subprocess.Popen(ryu, shell=True, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    wait_for("Ryu", lambda: rest("GET", "/stats/switches"))
    console = subprocess.Popen(mininet, shell=True, stdin=subprocess.PIPE, stdout=log, stderr=log)
    wait_for("the switches", lambda: len(json.loads(rest("GET", "/stats/switches"))) == 3)
    console.stdin.write(b"pingall\n")
    console.stdin.flush()
    wait_for("pingall", lambda: "*** Results:" in LOG.read_text())
    return [run(command, shell=True) for command in sweeps]


def main(ofprobe, case, *commands):
    make_private_machine(ofprobe)
    result = follow_readme(commands) if case == "readme" else sweep_while_pinging(case)
    print(json.dumps(result), flush=True)
    # The end of this process ends all others in its namespace.
    os._exit(0)


main(*sys.argv[1:])
