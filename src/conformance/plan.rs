//! The measurement that a reference client is asked to make.

use super::{Capacity, ToolPlan, TwoWay};
use crate::limits;
use crate::time::Span;
use crate::wire::Dscp;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// Up is from the client to the server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
    Both,
}

impl FromStr for Direction {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "up" | "to" | "forward" => Ok(Self::Up),
            "down" | "from" | "reverse" => Ok(Self::Down),
            "both" => Ok(Self::Both),
            _ => Err(format!("`{text}` is not a direction; use up (to the server), down or both")),
        }
    }
}

/// The time before a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gap {
    /// With this mean.
    Exponential(Span),
    Fixed(Span),
}

impl FromStr for Gap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let span = |text: &str| text.parse::<Span>().map_err(|error| error.to_string());
        match text.trim().to_lowercase().split_once(':') {
            Some(("exp" | "exponential", mean)) => span(mean).map(Self::Exponential),
            Some(("fixed", time)) => span(time).map(Self::Fixed),
            _ => Err(format!("`{text}` is not a slot; write exp:20ms or fixed:1ms")),
        }
    }
}

crate::document::deserialize_by_parsing!(Direction, "up (to the server), down or both");
crate::document::deserialize_by_parsing!(Gap, "A slot, such as \"exp:20ms\" or \"fixed:0\"");

/// The groups of a plan's fields that only some protocols have a use for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    /// The number, spacing and padding of test packets.
    Probes,
    /// What a control connection negotiates about them.
    Control,
    Direction,
    /// Schedules, and the records that a receiver keeps.
    Records,
    Duration,
    Capacity,
    /// A test that is scheduled between two hosts, and made by another program.
    Tools,
    /// Those of TWAMP.
    Extensions,
    /// A choice of timestamp format that nothing negotiates.
    Ptp,
    /// With the session identifier.
    Tlvs,
}

#[derive(Debug, Clone)]
pub struct Plan {
    /// Test sessions on the one control connection, or connections of one capacity test.
    pub sessions: u16,
    /// In each session.
    pub packets: u32,
    pub interval: Span,
    /// Octets after each test packet's header. By default, what the protocol recommends.
    pub padding: Option<u16>,
    pub zero_padding: bool,
    pub dscp: Dscp,
    pub control_dscp: Dscp,
    pub ttl: u8,
    /// From the request to the Start Time.
    pub start_delay: Span,
    /// How long a packet may be under way before it counts as lost.
    pub timeout: Span,
    pub zero_addresses: bool,
    /// The test port to ask the server for.
    pub receiver_port: Option<u16>,
    /// By default, the protocol's usual one.
    pub direction: Option<Direction>,
    /// The gaps before packets, used in turn. If empty, the protocol makes one of `interval`.
    pub schedule: Vec<Gap>,
    /// Ends the sessions this long after they were started, complete or not.
    pub stop_after: Option<Span>,
    /// In place of a test, fetches these packets' records of the session with this SID.
    pub fetch: Option<([u8; 16], RangeInclusive<u32>)>,
    /// The server that the first one is to send to.
    pub second_server: Option<SocketAddr>,
    /// Of a test that is not counted in packets.
    pub test_time: Option<Span>,
    pub capacity: Capacity,
    /// Servers that share a capacity test's connections with the first.
    pub more_servers: Vec<SocketAddr>,
    pub tool: ToolPlan,
    pub two_way: TwoWay,
    /// Test packets that are due together may be sent together, with one timestamp.
    pub is_load: bool,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            sessions: 1,
            packets: 100,
            interval: Span::millis(100),
            padding: None,
            zero_padding: false,
            dscp: Dscp::DEFAULT,
            control_dscp: Dscp::DEFAULT,
            ttl: 255,
            start_delay: Span::ZERO,
            timeout: Span::secs(2),
            zero_addresses: false,
            receiver_port: None,
            direction: None,
            schedule: Vec::new(),
            stop_after: None,
            fetch: None,
            second_server: None,
            test_time: None,
            capacity: Capacity::default(),
            more_servers: Vec::new(),
            tool: ToolPlan::default(),
            two_way: TwoWay::default(),
            is_load: false,
        }
    }
}

impl Plan {
    pub const BURST_PACKETS: u32 = 32;

    /// Whether this packet is the last of those that may share a timestamp.
    pub fn ends_burst(&self, sequence: u32) -> bool {
        !self.is_load || sequence % Self::BURST_PACKETS == Self::BURST_PACKETS - 1
    }

    /// On average, from the first packet to the last.
    pub fn duration(&self) -> Span {
        let gaps = self.schedule.iter().map(|&(Gap::Exponential(span) | Gap::Fixed(span))| span);
        let mean = gaps
            .reduce(|sum, gap| sum + gap)
            .map_or(self.interval, |sum| sum / self.schedule.len() as i64);
        self.test_time.unwrap_or(mean * self.packets.into())
    }

    /// What differs from the default: the settings that have a use for it, and a name.
    pub fn given(&self) -> Vec<(&'static [Setting], &'static str)> {
        use Setting::*;
        let default = Self::default();
        let all: [(bool, &[Setting], &str); _] = [
            (self.packets != default.packets, &[Probes], "a number of packets"),
            (self.interval != default.interval, &[Probes], "an interval"),
            (self.padding.is_some() || self.zero_padding, &[Probes], "padding"),
            (self.control_dscp != default.control_dscp, &[Control], "a control DSCP"),
            (self.start_delay != default.start_delay, &[Control, Tools], "a start delay"),
            (self.zero_addresses, &[Control], "zero addresses"),
            (self.receiver_port.is_some(), &[Control, Tools], "a receiver port"),
            (self.direction.is_some(), &[Direction], "a direction"),
            (!self.schedule.is_empty(), &[Records], "a schedule"),
            (self.stop_after.is_some(), &[Records, Tools], "an early stop"),
            (self.fetch.is_some(), &[Records], "a fetch"),
            (self.second_server.is_some(), &[Records, Tools], "a second server"),
            (self.test_time.is_some(), &[Duration], "a duration"),
            (self.capacity != default.capacity, &[Capacity], "the options of a capacity test"),
            (!self.more_servers.is_empty(), &[Capacity, Tools], "several servers"),
            (self.tool != default.tool, &[Tools], "the options of a tool"),
            (
                !self.two_way.extensions.is_empty() || self.two_way.reflect_length.is_some(),
                &[Extensions],
                "TWAMP's extensions",
            ),
            (self.two_way.ptp, &[Ptp], "--ptp"),
            (
                !self.two_way.tlvs.is_empty() || self.two_way.ssid.is_some(),
                &[Tlvs],
                "TLVs or an SSID",
            ),
        ];
        all.into_iter().filter(|each| each.0).map(|(_, settings, name)| (settings, name)).collect()
    }

    pub fn validate(&self) -> Result<(), String> {
        // The longest header is TWAMP's protected reply.
        let most_padding = limits::UDP_PAYLOAD_OCTETS - 112;
        if self.packets == 0 {
            Err("the number of packets must be at least 1".to_owned())
        } else if !(1..=limits::PLAN_SESSIONS).contains(&self.sessions) {
            Err(format!("the number of sessions must be from 1 to {}", limits::PLAN_SESSIONS))
        } else if self.padding.is_some_and(|padding| usize::from(padding) > most_padding) {
            Err(format!("padding of more than {most_padding} octets does not fit in a datagram"))
        } else if self.schedule.len() > limits::SCHEDULE_SLOTS {
            Err(format!("a schedule may have at most {} slots", limits::SCHEDULE_SLOTS))
        } else if self.duration() > Span::secs(366 * 86_400) {
            Err("the test would take more than a year".to_owned())
        } else {
            Ok(())
        }
    }
}
