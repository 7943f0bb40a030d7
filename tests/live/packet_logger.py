"""A Ryu application that logs every packet-in but LLDP, as any other application would get it."""

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls


class PacketLogger(app_manager.RyuApp):
    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        frame = event.msg.data
        if frame[12:14] != b"\x88\xcc" or b"ofprb" in frame:
            self.logger.info("logged frame %s", frame.hex())
