"""Starts Ryu for the lab, on loopback: ryu_launcher.py PORTS_FILE OPENFLOW_PORT HTTP_PORT ARGS.

With --no-relay among the arguments, the relay is left out.
"""

import json
import os
import sys
from typing import Any

import eventlet
import ofprobe_ryu
from ryu.cmd import manager
from ryu.ofproto import ofproto_protocol, ofproto_v1_3

HOST = "127.0.0.1"


def keep_discovering(switches: Any) -> None:
    """Wakes Ryu's LLDP sender, which would stop if no link answered its first round."""
    while True:
        eventlet.sleep(0.5)
        switches.lldp_event.set()


def main(ports_file: str, openflow_port: str, http_port: str, *arguments: str) -> None:
    # Binding before Ryu does leaves no moment in which another process could take a port.
    sockets = [
        eventlet.listen((HOST, port), backlog=1024, reuse_port=False)
        for port in (int(openflow_port), int(http_port))
    ]
    by_port = {bound.getsockname()[1]: bound for bound in sockets}
    openflow, http = by_port
    eventlet.listen = lambda address, *_, **__: by_port[address[1]]
    start_service = manager.wsgi.start_service

    def announce(applications: Any) -> Any:
        # The lab imitates the most in OpenFlow 1.3, so that is used if the applications allow it.
        if ofproto_v1_3.OFP_VERSION in ofproto_protocol.ProtocolDesc().supported_ofp_version:
            ofproto_protocol.set_app_supported_versions([ofproto_v1_3.OFP_VERSION])
        switches = applications.applications["switches"]
        if switches.link_discovery:
            eventlet.spawn(keep_discovering, switches)
        with open(ports_file + ".new", "w") as file:
            json.dump([openflow, http], file)
        os.rename(ports_file + ".new", ports_file)
        return start_service(applications)

    # Ryu starts its web service once every application has loaded.
    manager.wsgi.start_service = announce
    ofprobe_ryu.run(
        [
            *("--ofp-listen-host", HOST, "--ofp-tcp-listen-port", str(openflow)),
            *("--wsapi-host", HOST, "--wsapi-port", str(http)),
            *(argument for argument in arguments if argument != "--no-relay"),
        ],
        with_relay="--no-relay" not in arguments,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
