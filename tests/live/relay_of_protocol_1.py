"""The ofprobe relay: carries raw OpenFlow 1.3 messages over Ryu's HTTP port.

Save this file as ofprobe_relay.py, and load it beside your own applications:

    ryu-manager --observe-links ryu.app.ofctl_rest ryu.app.rest_topology ofprobe_relay.py

    POST /ofprobe/v1/sessions      opens a session: {"session": ID}
    POST /ofprobe/v1/sessions/ID   sends the records in the body
    GET  /ofprobe/v1/sessions/ID   returns the records received, after waiting for the first

A record is a datapath id in 8 bytes, and then one OpenFlow message. Transaction ids have
20 bits. A message of version 0 says that the switch is not connected.

Probes, and the answers to a session's requests, are taken out before Ryu parses them, so no
other application sees them. The relay can change flows and inject packets. With
OFPROBE_RELAY_TOKEN in Ryu's environment it answers 401 unless X-Ofprobe-Token has that value.
"""

import hmac
import json
import os
import random
import struct
import time
from typing import Any, Dict, List, Optional, Tuple

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base import app_manager
from ryu.controller import dpset
from ryu.lib import hub
from ryu.ofproto import ofproto_parser, ofproto_v1_3

SESSIONS = "/ofprobe/v1/sessions"
OCTETS = "application/octet-stream"
COOKIE_PREFIX = b"\x0f\x9b\x0b\xe5"
PROBE_MAGIC = b"\xf0\x9bofprb\x01"
MAGIC_DEPTH = 128
XID_BITS = 20
XID_MASK = (1 << XID_BITS) - 1
XID_BLOCKS = 1 << (32 - XID_BITS)
POLL_SECONDS = 1.0
# A session that has not polled for this long is dead.
IDLE_SECONDS = 30.0
MAX_BACKLOG_BYTES = 256 << 20
ANSWERS = (
    ofproto_v1_3.OFPT_ERROR,
    ofproto_v1_3.OFPT_MULTIPART_REPLY,
    ofproto_v1_3.OFPT_BARRIER_REPLY,
)
RECORD_HEAD = struct.Struct("!QBBHI")
TOKEN = os.environ.get("OFPROBE_RELAY_TOKEN", "").strip().encode()


class Session:
    """One client: the records that wait for it, and those on their way to each switch."""

    def __init__(self) -> None:
        self.backlog = bytearray()
        self.arrived = hub.Event()
        self.polled = time.monotonic()
        self.blocks: Dict[int, int] = {}
        self.outboxes: Dict[int, bytearray] = {}

    def deliver(self, dpid: int, message: bytes) -> None:
        self.backlog += struct.pack("!Q", dpid) + message
        self.arrived.set()

    def collect(self) -> bytes:
        self.polled = time.monotonic()
        if not self.backlog:
            self.arrived.clear()
            self.arrived.wait(timeout=POLL_SECONDS)
        records, self.backlog = self.backlog, bytearray()
        return bytes(records)

    def is_dead(self) -> bool:
        idle = time.monotonic() - self.polled
        return idle > IDLE_SECONDS or len(self.backlog) > MAX_BACKLOG_BYTES


def is_probe(packet_in: bytes) -> bool:
    """Whether a rule of ofprobe's sent this packet-in, or its frame is a probe."""
    if packet_in[16:20] == COOKIE_PREFIX:
        return True
    match_length = int.from_bytes(packet_in[26:28], "big")
    frame = 24 + (match_length + 7) // 8 * 8 + 2
    return packet_in.find(PROBE_MAGIC, frame, frame + MAGIC_DEPTH) >= 0


def is_allowed(req: Any) -> bool:
    shown = req.headers.get("X-Ofprobe-Token", "").encode("latin-1")
    return not TOKEN or hmac.compare_digest(shown, TOKEN)


def split_records(body: bytes) -> List[Tuple[int, int, bytes]]:
    """Each record's datapath id, transaction id and message."""
    records = []
    start = 0
    while start < len(body):
        dpid, version, _, length, xid = RECORD_HEAD.unpack_from(body, start)
        end = start + 8 + length
        if version != ofproto_v1_3.OFP_VERSION or length < 8 or end > len(body):
            raise struct.error(f"the record at byte {start} is not one OpenFlow 1.3 message")
        records.append((dpid, xid & XID_MASK, body[start + 8 : end]))
        start = end
    return records


class OfprobeRelay(app_manager.RyuApp):
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)
    _CONTEXTS = {"wsgi": WSGIApplication, "dpset": dpset.DPSet}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.dpset = kwargs["dpset"]
        self.sessions: Dict[int, Session] = {}
        kwargs["wsgi"].register(RelayController, {"relay": self})
        # Ryu gives every packet-in to every application. The parser is the last place before
        # that, and a message for which it returns nothing goes no further.
        self.parse = ofproto_parser.msg
        ofproto_parser.msg = self.intercept

    def intercept(
        self, datapath: Any, version: int, kind: int, length: int, xid: int, message: bytes
    ) -> Any:
        if version == ofproto_v1_3.OFP_VERSION and datapath.id is not None:
            if kind == ofproto_v1_3.OFPT_PACKET_IN and is_probe(message):
                for session in self.live_sessions().values():
                    session.deliver(datapath.id, message)
                return None
            if kind in ANSWERS:
                for session in self.sessions.values():
                    if session.blocks.get(datapath.id) == xid >> XID_BITS:
                        own_xid = struct.pack("!I", xid & XID_MASK)
                        session.deliver(datapath.id, message[:4] + own_xid + message[8:])
                        return None
        return self.parse(datapath, version, kind, length, xid, message)

    def live_sessions(self) -> Dict[int, Session]:
        self.sessions = {key: each for key, each in self.sessions.items() if not each.is_dead()}
        return self.sessions

    def open(self) -> int:
        key = random.SystemRandom().getrandbits(52)
        self.live_sessions()[key] = Session()
        return key

    def block(self, session: Session, datapath: Any) -> Optional[int]:
        """The session's range of transaction ids on a switch, far from those that Ryu uses."""
        if datapath.id not in session.blocks:
            taken = {other.blocks.get(datapath.id) for other in self.sessions.values()}
            first = (datapath.xid >> XID_BITS) + XID_BLOCKS // 4
            far = ((first + step) % XID_BLOCKS for step in range(XID_BLOCKS // 2))
            free = next((block for block in far if block not in taken), None)
            if free is None:
                return None
            session.blocks[datapath.id] = free
        return session.blocks[datapath.id]

    def send(self, session: Session, body: bytes) -> None:
        for dpid, xid, message in split_records(body):
            datapath = self.dpset.get(dpid)
            block = None if datapath is None else self.block(session, datapath)
            if block is None:
                session.deliver(dpid, struct.pack("!BBHI", 0, 0, 8, xid))
                continue
            if dpid not in session.outboxes:
                session.outboxes[dpid] = bytearray()
                hub.spawn(self.drain, session, datapath)
            session.outboxes[dpid] += message[:4] + struct.pack("!I", block << XID_BITS | xid)
            session.outboxes[dpid] += message[8:]

    def drain(self, session: Session, datapath: Any) -> None:
        """Each switch has its own sender, so that one that stalls holds up no other."""
        while session.outboxes[datapath.id]:
            batch, session.outboxes[datapath.id] = session.outboxes[datapath.id], bytearray()
            datapath.send(batch)
        del session.outboxes[datapath.id]


class RelayController(ControllerBase):
    def __init__(self, req: Any, link: Any, data: Dict[str, OfprobeRelay], **config: Any) -> None:
        super().__init__(req, link, data, **config)
        self.relay = data["relay"]

    @route("ofprobe", SESSIONS, methods=["POST"])
    def open(self, req: Any, **_: Any) -> Response:
        if not is_allowed(req):
            return Response(status=401)
        # A web page cannot send this type to another site without asking first.
        if req.content_type != OCTETS:
            return Response(status=415)
        opened = json.dumps({"session": self.relay.open()})
        return Response(content_type="application/json", body=opened.encode())

    @route("ofprobe", SESSIONS + "/{key}", methods=["GET", "POST"], requirements={"key": r"\d+"})
    def exchange(self, req: Any, key: str, **_: Any) -> Response:
        if not is_allowed(req):
            return Response(status=401)
        session = self.relay.live_sessions().get(int(key))
        if session is None:
            return Response(status=404)
        if req.method == "GET":
            return Response(content_type=OCTETS, body=session.collect())
        try:
            self.relay.send(session, req.body)
        except struct.error as cause:
            return Response(status=400, content_type="text/plain", body=str(cause).encode())
        return Response(status=204)
