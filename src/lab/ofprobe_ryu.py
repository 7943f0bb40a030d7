"""Runs ryu-manager on a current Python, with the ofprobe relay and Ryu's REST applications."""

import os
import warnings
from typing import Any, List

# Eventlet advises new projects against itself, which is no help to someone who runs Ryu.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import eventlet.wsgi

# Ryu imports this name, which current eventlet no longer has.
if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
    eventlet.wsgi.ALREADY_HANDLED = object()

from ryu.cmd import manager

REST_APPLICATIONS = ["ryu.app.ofctl_rest", "ryu.app.rest_topology"]
RELAY = os.path.join(os.path.dirname(os.path.abspath(__file__)), "ofprobe_relay.py")


def drop_needless_version_limit(classes: List[Any]) -> None:
    """Keeps the topology application, which does not know OpenFlow 1.5, from ruling it out."""
    topology = [each for each in classes if each.__module__ == "ryu.topology.switches"]
    others = [each.OFP_VERSIONS for each in classes if each not in topology and each.OFP_VERSIONS]
    for each in topology:
        if any(set(versions).isdisjoint(each.OFP_VERSIONS) for versions in others):
            each.OFP_VERSIONS = None


def run(arguments: Any = None, with_relay: bool = True) -> None:
    load_apps = manager.AppManager.load_apps

    def load_with_own_apps(self: Any, names: List[str]) -> None:
        has_relay = any("ofprobe_relay" in name for name in names)
        relay = [RELAY] if with_relay and not has_relay else []
        load_apps(self, list(dict.fromkeys([*REST_APPLICATIONS, *relay, *names])))
        drop_needless_version_limit(list(self.applications_cls.values()))

    manager.AppManager.load_apps = load_with_own_apps
    # The REST API and the relay can change flows, so they listen on loopback unless told otherwise.
    manager.CONF.set_default("wsapi_host", "127.0.0.1")
    manager.main(arguments, prog="ofprobe ryu-manager")


if __name__ == "__main__":
    run()
