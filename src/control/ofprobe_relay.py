"""The ofprobe relay: carries raw OpenFlow messages over Ryu's HTTP port.

Save this file as ofprobe_relay.py, and load it beside your own applications:

    ryu-manager ofprobe_relay.py YOUR_APPS

This is protocol 2. Protocol 1 had no list of switches, and carried only OpenFlow 1.3.

    GET  /ofprobe/v1/switches      {"protocol": 2, "switches": [{"dpid": N, "version": N}]}
    POST /ofprobe/v1/sessions      opens a session: {"session": ID}
    POST /ofprobe/v1/sessions/ID   sends the records in the body
    GET  /ofprobe/v1/sessions/ID   returns the records received, after waiting for the first

A record is a datapath id in 8 bytes, and then one OpenFlow message in the version that the switch
speaks with Ryu. Transaction ids have 20 bits. A message of version 0 says that the switch is not
connected, or not in the version that was sent.

Probes, and the answers to a session's requests, are taken out before Ryu parses them, so no
other application sees them. The relay can change flows and inject packets. With
OFPROBE_RELAY_TOKEN in Ryu's environment it answers 401 unless X-Ofprobe-Token has that value.
"""

import hmac
import json
import logging
import os
import random
import re
import struct
import time
from typing import Any, Dict, List, NamedTuple, Optional

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base import app_manager
from ryu.controller import dpset
from ryu.lib import hub
from ryu.ofproto import ofproto_parser

PROTOCOL = 2
SWITCHES = "/ofprobe/v1/switches"
SESSIONS = "/ofprobe/v1/sessions"
OCTETS = "application/octet-stream"
# The cookie of each of ofprobe's rules starts with these bytes.
COOKIE_PREFIX = b"\x0f\x9b\x0b\xe5"
PROBE_MAGIC = b"\xf0\x9bofprb\x01"
# How many bytes at the start of a frame are searched for PROBE_MAGIC.
MAGIC_DEPTH = 128
# The low bits of a transaction id are the client's. The high bits are its session's block.
XID_BITS = 20
XID_MASK = (1 << XID_BITS) - 1
XID_BLOCKS = 1 << (32 - XID_BITS)
POLL_SECONDS = 1.0
# A session that has not polled for this long is dead.
IDLE_SECONDS = 30.0
MAX_BACKLOG_BYTES = 256 << 20
OPENFLOW_1_0 = 1
OPENFLOW_1_3 = 4
PACKET_IN = 10
REASON_NO_MATCH = 0
NO_COOKIE = b"\xff" * 8
# The message types that answer a request: errors, features, statistics and barriers.
ANSWERS_IN_1_0 = (1, 6, 17, 19)
ANSWERS = (1, 19, 21)
# The web server's lines for ofprobe's requests, and for new connections, which have no owner yet.
OWN_LOG_LINE = re.compile(r'"\w+ (/ofprobe/|\S*\?ofprobe=1 ).*" (20.|404) |^\(\d+\) accepted ')
# The datapath id, and the OpenFlow header: version, type, length and transaction id.
RECORD_HEAD = struct.Struct("!QBBHI")
TOKEN = os.environ.get("OFPROBE_RELAY_TOKEN", "").strip().encode()


class Session:
    """One client: the records that wait for it, and those on their way to each switch."""

    def __init__(self) -> None:
        self.backlog = bytearray()
        self.arrived = hub.Event()
        self.polled = time.monotonic()
        # The session's block of transaction ids on each switch, by datapath id.
        self.blocks: Dict[int, int] = {}
        self.outboxes: Dict[int, bytearray] = {}

    def deliver(self, dpid: int, message: bytes) -> None:
        self.backlog += struct.pack("!Q", dpid) + message
        self.arrived.set()

    def collect(self) -> bytes:
        """Takes the waiting records. If there are none, waits up to POLL_SECONDS for one."""
        self.polled = time.monotonic()
        if not self.backlog:
            self.arrived.clear()
            self.arrived.wait(timeout=POLL_SECONDS)
        records, self.backlog = self.backlog, bytearray()
        return bytes(records)

    def is_dead(self) -> bool:
        idle = time.monotonic() - self.polled
        return idle > IDLE_SECONDS or len(self.backlog) > MAX_BACKLOG_BYTES


class PacketIn(NamedTuple):
    reason: int
    cookie: bytes
    frame_offset: int


class Record(NamedTuple):
    dpid: int
    version: int
    xid: int
    message: bytes


def parse_packet_in(version: int, message: bytes) -> Optional[PacketIn]:
    if version == OPENFLOW_1_0 and len(message) >= 18:
        return PacketIn(message[16], NO_COOKIE, 18)
    if version >= OPENFLOW_1_3 and len(message) >= 28:
        # The match starts at byte 24. The frame follows the padded match and 2 more bytes.
        match_length = int.from_bytes(message[26:28], "big")
        return PacketIn(message[14], message[16:24], 24 + (match_length + 7) // 8 * 8 + 2)
    return None


def is_probe(packet_in: PacketIn, message: bytes) -> bool:
    """Returns whether one of ofprobe's rules sent this packet-in, or its frame is a probe."""
    start = packet_in.frame_offset
    has_magic = message.find(PROBE_MAGIC, start, start + MAGIC_DEPTH) >= 0
    return has_magic or packet_in.cookie.startswith(COOKIE_PREFIX)


def may_be_caught_by_mistake(packet_in: PacketIn) -> bool:
    """Returns whether a catch rule may have sent this packet-in, with no cookie to show it."""
    return packet_in.cookie == NO_COOKIE and packet_in.reason != REASON_NO_MATCH


class LeaveOutOwnRequests(logging.Filter):
    """Keeps ofprobe's polling off Ryu's console. Requests that fail are still logged."""

    def filter(self, record: logging.LogRecord) -> bool:
        return not OWN_LOG_LINE.search(record.getMessage())


def json_response(value: Any) -> Response:
    return Response(content_type="application/json", body=json.dumps(value).encode())


def is_allowed(req: Any) -> bool:
    shown = req.headers.get("X-Ofprobe-Token", "").encode("latin-1")
    return not TOKEN or hmac.compare_digest(shown, TOKEN)


def split_records(body: bytes) -> List[Record]:
    records = []
    start = 0
    while start < len(body):
        dpid, version, _, length, xid = RECORD_HEAD.unpack_from(body, start)
        end = start + 8 + length
        if version == 0 or length < 8 or end > len(body):
            raise struct.error(f"the record at byte {start} is not one OpenFlow message")
        records.append(Record(dpid, version, xid & XID_MASK, body[start + 8 : end]))
        start = end
    return records


class OfprobeRelay(app_manager.RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication, "dpset": dpset.DPSet}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.dpset = kwargs["dpset"]
        self.sessions: Dict[int, Session] = {}
        kwargs["wsgi"].register(RelayController, {"relay": self})
        logging.getLogger("ryu.lib.hub").addFilter(LeaveOutOwnRequests())
        # Ryu gives every packet-in to every application, straight after parsing it. So the relay
        # wraps the parser: Ryu drops a message for which the parser returns None.
        self.parse = ofproto_parser.msg
        ofproto_parser.msg = self.intercept

    def intercept(
        self, datapath: Any, version: int, kind: int, length: int, xid: int, message: bytes
    ) -> Any:
        """Hands probes and answers to their sessions, and all other messages to Ryu's parser."""
        if datapath.id is not None:
            if kind == PACKET_IN and self.take_packet_in(datapath.id, version, message):
                return None
            answers = ANSWERS_IN_1_0 if version == OPENFLOW_1_0 else ANSWERS
            if kind in answers and self.take_answer(datapath.id, xid, message):
                return None
        return self.parse(datapath, version, kind, length, xid, message)

    def take_packet_in(self, dpid: int, version: int, message: bytes) -> bool:
        """Shows the sessions a packet-in that may be theirs. Returns whether it is only theirs."""
        packet_in = parse_packet_in(version, message)
        if packet_in is None:
            return False
        is_own = is_probe(packet_in, message)
        if is_own or may_be_caught_by_mistake(packet_in):
            for session in self.live_sessions().values():
                session.deliver(dpid, message)
        return is_own

    def take_answer(self, dpid: int, xid: int, message: bytes) -> bool:
        """Hands an answer to the session that asked for it. Returns whether one did."""
        for session in self.sessions.values():
            if session.blocks.get(dpid) == xid >> XID_BITS:
                session.deliver(dpid, message[:4] + struct.pack("!I", xid & XID_MASK) + message[8:])
                return True
        return False

    def live_sessions(self) -> Dict[int, Session]:
        self.sessions = {key: each for key, each in self.sessions.items() if not each.is_dead()}
        return self.sessions

    def open(self) -> int:
        key = random.SystemRandom().getrandbits(52)
        self.live_sessions()[key] = Session()
        return key

    def block(self, session: Session, datapath: Any) -> Optional[int]:
        """Returns the session's block of transaction ids on a switch, far from Ryu's own ids."""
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
        for dpid, version, xid, message in split_records(body):
            datapath = self.dpset.get(dpid)
            is_connected = datapath is not None and datapath.ofproto.OFP_VERSION == version
            block = self.block(session, datapath) if is_connected else None
            if block is None:
                session.deliver(dpid, struct.pack("!BBHI", 0, 0, 8, xid))
                continue
            if dpid not in session.outboxes:
                session.outboxes[dpid] = bytearray()
                hub.spawn(self.drain, session, datapath)
            session.outboxes[dpid] += message[:4] + struct.pack("!I", block << XID_BITS | xid)
            session.outboxes[dpid] += message[8:]

    def drain(self, session: Session, datapath: Any) -> None:
        """Empties one outbox. Each switch has its own, so a stalled switch delays no other."""
        while session.outboxes[datapath.id]:
            batch, session.outboxes[datapath.id] = session.outboxes[datapath.id], bytearray()
            datapath.send(batch)
        del session.outboxes[datapath.id]


class RelayController(ControllerBase):
    def __init__(self, req: Any, link: Any, data: Dict[str, OfprobeRelay], **config: Any) -> None:
        super().__init__(req, link, data, **config)
        self.relay = data["relay"]

    @route("ofprobe", SWITCHES, methods=["GET"])
    def switches(self, req: Any, **_: Any) -> Response:
        if not is_allowed(req):
            return Response(status=401)
        switches = [
            {"dpid": dpid, "version": datapath.ofproto.OFP_VERSION}
            for dpid, datapath in self.relay.dpset.get_all()
        ]
        return json_response({"protocol": PROTOCOL, "switches": switches})

    @route("ofprobe", SESSIONS, methods=["POST"])
    def open(self, req: Any, **_: Any) -> Response:
        if not is_allowed(req):
            return Response(status=401)
        # This keeps web pages out: a browser sends this type to another site only if it agrees.
        if req.content_type != OCTETS:
            return Response(status=415)
        return json_response({"session": self.relay.open()})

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
