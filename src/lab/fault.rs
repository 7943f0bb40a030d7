//! The faults that can be planted in a running lab.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::quirk::Quirk;

/// A RULE is named by its match, with `priority=` and `table=` where the match is not enough.
#[derive(Clone, Debug, clap::Subcommand, Serialize, Deserialize)]
pub(crate) enum Fault {
    /// Remove a rule; the switch still reports it
    #[command(after_help = "Example:\n  ofprobe lab fault remove s1 ip,nw_dst=10.0.2.0/24")]
    Remove { switch: String, rule: String },
    /// Give a rule other actions; the switch still reports the old ones
    #[command(
        after_help = "Example:\n  ofprobe lab fault change s1 ip,nw_dst=10.0.2.0/24 output:3"
    )]
    Change {
        switch: String,
        rule: String,
        actions: String,
    },
    /// Give a rule another match; the switch still reports the old one
    #[command(
        after_help = "Example:\n  ofprobe lab fault rematch s1 ip,nw_dst=10.0.2.0/24 \
                      ip,nw_dst=10.0.2.0/25"
    )]
    Rematch {
        switch: String,
        rule: String,
        r#match: String,
    },
    /// Swap two rules' priorities; the switch still reports the old ones
    #[command(
        after_help = "Example:\n  ofprobe lab fault swap s3 udp,nw_dst=10.0.2.0/24,tp_dst=5060 \
                      ip,nw_dst=10.0.2.0/24"
    )]
    Swap {
        switch: String,
        rule: String,
        other_rule: String,
    },
    /// Add a rule that the switch does not report
    #[command(after_help = "Example:\n  ofprobe lab fault add s1 priority=500,tcp,actions=drop")]
    Add { switch: String, flow: String },
    /// Cut the link at SWITCH:PORT; its ports stay up
    #[command(after_help = "Example:\n  ofprobe lab fault cut s1:2")]
    Cut { port: String },
    /// Make the link at SWITCH:PORT lose frames at random
    #[command(after_help = "Example:\n  ofprobe lab fault loss s1:2 30")]
    Loss {
        port: String,
        #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
        percent: u8,
    },
    /// Make a switch stop answering its controller
    #[command(after_help = "Example:\n  ofprobe lab fault stall s2")]
    Stall { switch: String },
    /// Make a switch's table 0 refuse new rules once it holds ROOM more
    #[command(after_help = "Example:\n  ofprobe lab fault fill s2")]
    Fill {
        switch: String,
        #[arg(default_value_t = 0)]
        room: u16,
    },
    /// Make a switch lose packet-outs and packet-ins at random
    #[command(after_help = "Example:\n  ofprobe lab fault lose s2 1")]
    Lose {
        switch: String,
        #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
        percent: u8,
    },
    /// Make a switch drop packet-ins beyond this many a second
    #[command(after_help = "Example:\n  ofprobe lab fault limit s2 200")]
    Limit { switch: String, rate: u32 },
    /// Make a switch bring its counters up to date only this often
    #[command(after_help = "Example:\n  ofprobe lab fault lag s2 2s")]
    Lag {
        switch: String,
        #[arg(value_parser = humantime::parse_duration)]
        period: Duration,
        /// Update each counter at a moment of its own
        #[arg(long)]
        #[serde(default)]
        staggered: bool,
    },
    /// Make a switch differ from Open vSwitch as some healthy switches do
    #[command(after_help = "Example:\n  ofprobe lab fault imitate s2 other-maker no-cookies")]
    Imitate {
        switch: String,
        #[arg(required = true, value_name = "QUIRK")]
        quirks: Vec<Quirk>,
    },
    /// Kill Ryu; clear starts it again, on the same ports
    #[command(after_help = "Example:\n  ofprobe lab fault kill-ryu")]
    KillRyu,
    /// Cut a switch off from its controller
    #[command(after_help = "Example:\n  ofprobe lab fault disconnect s2")]
    Disconnect { switch: String },
    /// Undo every fault
    #[command(after_help = "Example:\n  ofprobe lab fault clear")]
    Clear,
}
