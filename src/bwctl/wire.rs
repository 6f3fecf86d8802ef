//! The messages. The block of zeros that ends most of them is their `Seal`, and not a field.

use crate::conformance::Mode;
use crate::crypto::BLOCK;
use crate::text;
use crate::time::{ErrorEstimate, NtpTime};
use crate::wamp::Seal;
use crate::wire::{Field, Layout, Mbz, Message, message, newtype_fields};
use std::fmt;

pub const TEST_REQUEST: u8 = 1;
pub const START_SESSION: u8 = 2;
pub const STOP_SESSION: u8 = 3;
pub const TIME_REQUEST: u8 = 4;

/// The name under which server A logs in to server B. Its key is the SID.
pub const LINK_USER: &str = "endpoint";

pub type Sid = [u8; 16];

/// Version 0 has a shorter TestRequest.
pub fn layout(version: u8) -> Layout {
    Layout(usize::from(version == 0))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u8);

impl Status {
    pub const OK: Self = Self(0);
    pub const REJECTED: Self = Self(1);
    pub const FAILED: Self = Self(2);
    pub const UNSUPPORTED: Self = Self(4);

    pub fn name(self) -> Option<&'static str> {
        let names =
            [(0, "ok"), (1, "rejected"), (2, "failed"), (4, "unsupported"), (255, "invalid")];
        names.into_iter().find(|&(code, _)| code == self.0).map(|(_, name)| name)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.0, self.name().unwrap_or("unassigned"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Bandwidth,
    Latency,
    Route,
}

/// A set of tools, or one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tools(pub u32);

impl Tools {
    pub const IPERF: Self = Self(0x01);
    pub const NUTTCP: Self = Self(0x02);
    pub const THRULAY: Self = Self(0x04);
    pub const IPERF3: Self = Self(0x08);
    pub const PING: Self = Self(0x10);
    pub const TRACEROUTE: Self = Self(0x20);
    pub const TRACEPATH: Self = Self(0x40);
    pub const OWAMP: Self = Self(0x80);

    /// In our order of preference.
    pub const KNOWN: [(Self, &'static str, Kind); 8] = [
        (Self::IPERF3, "iperf3", Kind::Bandwidth),
        (Self::IPERF, "iperf", Kind::Bandwidth),
        (Self::NUTTCP, "nuttcp", Kind::Bandwidth),
        (Self::PING, "ping", Kind::Latency),
        (Self::OWAMP, "owamp", Kind::Latency),
        (Self::TRACEROUTE, "traceroute", Kind::Route),
        (Self::TRACEPATH, "tracepath", Kind::Route),
        (Self::THRULAY, "thrulay", Kind::Bandwidth),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::KNOWN
            .into_iter()
            .find(|each| name.trim().eq_ignore_ascii_case(each.1))
            .map(|each| each.0)
    }

    pub fn kind(self) -> Option<Kind> {
        Self::KNOWN.into_iter().find(|each| each.0 == self).map(|each| each.2)
    }

    pub fn has(self, tools: Self) -> bool {
        self.0 & tools.0 == tools.0
    }

    pub fn each(self) -> impl Iterator<Item = Self> {
        Self::KNOWN.into_iter().map(|each| each.0).filter(move |&tool| self.has(tool))
    }

    /// The one with the lowest bit.
    pub fn lowest(self) -> Self {
        Self(self.0 & self.0.wrapping_neg())
    }
}

impl fmt::Display for Tools {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let known =
            Self::KNOWN.into_iter().filter(|each| self.has(each.0)).map(|each| each.1.to_owned());
        let others =
            Some(self.0 & !0xff).filter(|&bits| bits != 0).map(|bits| format!("{bits:#x}"));
        f.pad(&if self.0 == 0 { "none".to_owned() } else { text::list(known.chain(others)) })
    }
}

newtype_fields!(Status(u8), Tools(u32));

/// A set of modes, or one, in three octets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Modes(pub u32);

impl Modes {
    /// By their bit, which is also from the weakest to the strongest.
    pub const ALL: [Mode; 3] = [Mode::Open, Mode::Authenticated, Mode::Encrypted];

    pub fn of(modes: &[Mode]) -> Self {
        Self(
            (0..)
                .zip(Self::ALL)
                .filter(|(_, mode)| modes.contains(mode))
                .map(|(bit, _)| 1 << bit)
                .sum(),
        )
    }

    pub fn has(self, mode: Mode) -> bool {
        self.0 & Self::of(&[mode]).0 != 0
    }

    pub fn single(self) -> Option<Mode> {
        Self::ALL.into_iter().find(|&mode| Self::of(&[mode]) == self)
    }
}

impl fmt::Display for Modes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({})",
            self.0,
            text::list(Self::ALL.into_iter().filter(|&mode| self.has(mode)))
        )
    }
}

impl Field for Modes {
    const WIDTH: usize = 3;

    fn read(bytes: &[u8]) -> Self {
        Self(u32::read(bytes) >> 8)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(&self.0.to_be_bytes()[1..]);
    }

    fn show(&self, _: usize) -> String {
        self.to_string()
    }
}

message! {
    ServerGreeting = "ServerGreeting" {
        unused: Mbz<12> = "Unused",
        version: u8 = "Proto Version",
        modes: Modes = "Available Modes",
        challenge: [u8; 16] = "Challenge",
    }
}

message! {
    ClientGreeting = "ClientGreeting" {
        version: u8 = "Proto Version",
        mode: Modes = "Selected Mode",
        user: [u8; 16] = "Username",
        token: [u8; 32] = "Token",
        iv: [u8; 16] = "Client-IV",
    }
}

impl ClientGreeting {
    pub fn user(&self) -> &[u8] {
        self.user.split(|&octet| octet == 0).next().unwrap_or_default()
    }
}

message! {
    ServerOk = "ServerOK" {
        tools: Tools = "Available Tools",
        unused: Mbz<11> = "Unused",
        status: Status = "Req Status",
        iv: [u8; 16] = "Server-IV",
        uptime: NtpTime = "Uptime",
        padding: [u8; 8] = "Zero Padding",
    }
}

impl ServerOk {
    /// The octets before the Uptime, which are never encrypted.
    pub const CLEAR_OCTETS: usize = 32;

    /// Version 0 has no such field, and one tool.
    pub fn offer(&self, version: u8) -> Tools {
        if version == 0 { Tools::IPERF } else { self.tools }
    }
}

message! {
    TimeRequest = "TimeRequest" {
        command: u8 = "Command",
        unused: Mbz<15> = "Unused",
    }
}

message! {
    TimeResponse = "TimeResponse" {
        time: NtpTime = "Timestamp",
        error: ErrorEstimate = "Time Error Estimate",
        unused: Mbz<6> = "Unused",
    }
}

message! {
    TestRequest = "TestRequest" {
        command: u8 = "Command",
        udp_and_ipvn: u8 = "UDP and IPVN",
        conf_a: u8 = "Conf-Sender",
        conf_b: u8 = "Conf-Receiver",
        duration_s: u32 = "Duration",
        requested: NtpTime = "Requested Time",
        latest: NtpTime = "Latest Time",
        error: ErrorEstimate = "Time Error Estimate",
        tool_port: u16 = "Recv Port",
        a_address: [u8; 16] = "Sender Address",
        b_address: [u8; 16] = "Receiver Address",
        sid: Sid = "SID",
        /// A [`Bandwidth`], a [`Latency`] or a [`Route`].
        details: [u8; 16] = "Parameters",
        dynamic: u8 = "Dynamic",
        tos: u8 = "TOS",
        streams: u8 = "nParallel",
        unused: Mbz<1> = "MBZ",
        tool: Tools = "Selected Tool" [0],
        verbose: u8 = "Verbose" [0],
        reverse: u8 = "Reverse Flow" [0],
        no_endpoint: u8 = "No Endpoint" [0],
        spare: Mbz<1> = "Unused" [0],
        mss: u16 = "Maximum Segment Size" [0],
        more_spare: Mbz<2> = "Unused" [0],
        format: u8 = "Out Fmt" [0],
        exponent: u8 = "bandwidth-exp" [0],
        omit_s: u8 = "Omit Time" [0],
        units: u8 = "Units" [0],
    }
}

message! {
    Bandwidth = "bandwidth" {
        bits_per_second: u32 = "Bandwidth",
        buffer: u32 = "Buffer Length",
        window: u32 = "Window Size",
        /// Milliseconds from version 4 on, and seconds before.
        report_interval: u32 = "Report Interval",
    }
}

message! {
    Latency = "latency" {
        count: u16 = "Packet Count",
        size: u16 = "Packet Size",
        interval_ms: u16 = "Inter-Packet Delay",
        ttl: u8 = "TTL",
        unused: Mbz<1> = "Unused",
        /// Where BWCTL 1.6.7 has the TTL. We write both.
        real_ttl: u8 = "TTL, as bwctl places it",
    }
}

message! {
    Route = "traceroute" {
        first_ttl: u8 = "First TTL",
        last_ttl: u8 = "Last TTL",
        size: u16 = "Packet Size",
    }
}

message! {
    TestAccept = "TestAccept" {
        status: Status = "Req Status",
        unused: Mbz<1> = "Unused",
        tool_port: u16 = "Tool Port",
        sid: Sid = "SID",
        reserved: NtpTime = "Reservation Time",
        padding: [u8; 4] = "Zero Padding",
    }
}

message! {
    StartSession = "StartSession" {
        command: u8 = "Command",
        spare: Mbz<1> = "Unused",
        peer_port: u16 = "Peer Port",
        unused: Mbz<12> = "Unused",
    }
}

message! {
    StartAck = "StartAck" {
        status: Status = "Req Status",
        spare: Mbz<1> = "Unused",
        peer_port: u16 = "Peer Port",
        unused: Mbz<12> = "Unused",
    }
}

message! {
    StopSession = "StopSession" {
        command: u8 = "Command",
        status: Status = "Req Status",
        spare: Mbz<6> = "Unused",
        length: u32 = "N-bytes following",
        unused: Mbz<4> = "Unused",
    }
}

impl StopSession {
    /// The results, filled up to whole blocks, and one more block.
    pub fn following(&self) -> usize {
        match self.length as usize {
            0 => 0,
            length => length.next_multiple_of(BLOCK) + BLOCK,
        }
    }

    /// Tells it from a TimeResponse or a StartAck, which a server may also owe.
    pub fn begins(block: &[u8]) -> bool {
        let stop = Self::decode(Layout::FULL, block);
        stop.command == STOP_SESSION && stop.spare.0 == [0; 6]
    }
}

pub trait Part: Message {
    const SEAL: Seal = Seal::Block;
}

impl Part for ServerGreeting {
    const SEAL: Seal = Seal::None;
}

impl Part for ClientGreeting {
    const SEAL: Seal = Seal::None;
}

impl Part for TestAccept {
    const SEAL: Seal = Seal::Tail(4);
}

impl Part for TimeRequest {}
impl Part for TimeResponse {}
impl Part for TestRequest {}
impl Part for StartSession {}
impl Part for StartAck {}
impl Part for StopSession {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::assert_round_trips;

    #[test]
    fn messages_have_their_sizes_and_round_trip() {
        assert_round_trips::<ServerGreeting>(Layout::FULL, 32);
        assert_round_trips::<ClientGreeting>(Layout::FULL, 68);
        assert_round_trips::<ServerOk>(Layout::FULL, 48);
        assert_round_trips::<TimeRequest>(Layout::FULL, 16);
        assert_round_trips::<TimeResponse>(Layout::FULL, 16);
        assert_round_trips::<TestRequest>(layout(6), 112);
        assert_round_trips::<TestRequest>(layout(0), 96);
        assert_round_trips::<TestAccept>(Layout::FULL, 32);
        assert_round_trips::<StartSession>(Layout::FULL, 16);
        assert_round_trips::<StartAck>(Layout::FULL, 16);
        assert_round_trips::<StopSession>(Layout::FULL, 16);
    }

    #[test]
    fn results_are_followed_by_one_block_only_if_there_are_any() {
        let following = |length| StopSession { length, ..StopSession::default() }.following();
        assert_eq!([0, 1, 16, 17].map(following), [0, 32, 32, 48]);
    }
}
