//! The shared messages of RFC 4656 §3 and §4.1.2, without the HMAC that follows some.
//! For control messages, widths in brackets are the draft's. For test packets they are open mode's.

use super::{Edition, Seal};
use crate::conformance::Mode;
use crate::crypto::Block;
use crate::endpoint::Rng;
use crate::text;
use crate::time::{ErrorEstimate, Now, NtpSpan, NtpTime};
use crate::wire::{Dscp, Layout, Mbz, Message, is_zero, message, newtype_fields};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub const START_SESSIONS: u8 = 2;
pub const STOP_SESSIONS: u8 = 3;

/// The layout of test packets that are not protected.
pub const OPEN: Layout = Layout(1);

/// A message of the control stream.
pub trait Control: Message {
    fn seal(_: Edition) -> Seal {
        Seal::Block
    }
}

message! {
    Greeting = "Server-Greeting" {
        unused: [u8; 12] = "Unused",
        modes: Modes = "Modes",
        challenge: Block = "Challenge",
        salt: Block = "Salt" [0],
        count: u32 = "Count" [0],
        mbz: Mbz<12> = "MBZ" [0],
    }
}

message! {
    SetUpResponse = "Set-Up-Response" {
        mode: Modes = "Mode",
        key_id: KeyId = "KeyID" [16],
        token: [u8; 64] = "Token" [32],
        client_iv: Block = "Client-IV",
    }
}

message! {
    ServerStart = "Server-Start" {
        mbz: Mbz<15> = "MBZ",
        accept: Accept = "Accept",
        server_iv: Block = "Server-IV",
        start_time: NtpTime = "Start-Time",
        tail: Mbz<8> = "MBZ",
    }
}

impl ServerStart {
    /// Encryption begins after the Server-IV.
    pub const CLEAR_OCTETS: usize = 32;
}

message! {
    /// OWAMP's Request-Session up to its first HMAC, which is all of TWAMP's Request-TW-Session.
    Request = "Request-Session" {
        command: u8 = "Command",
        /// The upper four bits are MBZ.
        ipvn: u8 = "IPVN",
        conf_sender: u8 = "Conf-Sender",
        conf_receiver: u8 = "Conf-Receiver",
        slots: u32 = "Number of Schedule Slots",
        packets: u32 = "Number of Packets",
        sender_port: u16 = "Sender Port",
        receiver_port: u16 = "Receiver Port",
        sender_address: Address = "Sender Address",
        receiver_address: Address = "Receiver Address",
        sid: Sid = "SID",
        padding: u32 = "Padding Length",
        start_time: NtpTime = "Start Time",
        timeout: NtpSpan = "Timeout",
        type_p: TypeP = "Type-P Descriptor",
        mbz: Mbz<8> = "MBZ",
    }
}

impl Request {
    pub fn ip_version(&self) -> u8 {
        self.ipvn & 0x0f
    }

    /// Sets the two addresses and their version.
    pub fn between(self, sender: IpAddr, receiver: IpAddr) -> Self {
        let ipvn = if sender.is_ipv4() { 4 } else { 6 };
        Self { ipvn, sender_address: sender.into(), receiver_address: receiver.into(), ..self }
    }

    /// Sender and receiver; `None` if the IPVN is neither 4 nor 6.
    pub fn addresses(&self) -> Option<(IpAddr, IpAddr)> {
        let version = self.ip_version();
        Some((self.sender_address.ip(version)?, self.receiver_address.ip(version)?))
    }

    /// Whether anything follows an IPv4 address in its field.
    pub fn has_stale_address_octets(&self) -> bool {
        self.ip_version() == 4
            && !(is_zero(&self.sender_address.0[4..]) && is_zero(&self.receiver_address.0[4..]))
    }
}

/// Two addresses of a request, with the control connection's in place of any that is zero.
pub fn or_control(asked: (IpAddr, IpAddr), control: (IpAddr, IpAddr)) -> (IpAddr, IpAddr) {
    let given = |ip: IpAddr, otherwise: IpAddr| if ip.is_unspecified() { otherwise } else { ip };
    (given(asked.0, control.0), given(asked.1, control.1))
}

message! {
    AcceptSession = "Accept-Session" {
        accept: Accept = "Accept",
        mbz: Mbz<1> = "MBZ",
        port: u16 = "Port",
        sid: Sid = "SID",
        tail: Mbz<12> = "MBZ",
    }
}

impl AcceptSession {
    pub fn refusal(accept: Accept) -> Self {
        Self { accept, ..Self::default() }
    }
}

message! {
    StartSessions = "Start-Sessions" {
        command: u8 = "Command",
        mbz: Mbz<15> = "MBZ",
    }
}

message! {
    StartAck = "Start-Ack" {
        accept: Accept = "Accept",
        mbz: Mbz<15> = "MBZ",
    }
}

message! {
    /// In OWAMP, session descriptions follow.
    StopSessions = "Stop-Sessions" {
        command: u8 = "Command",
        accept: Accept = "Accept",
        mbz: Mbz<2> = "MBZ",
        sessions: u32 = "Number of Sessions",
        tail: Mbz<8> = "MBZ",
    }
}

impl StopSessions {
    pub fn new(accept: Accept, sessions: usize) -> Self {
        Self { command: STOP_SESSIONS, accept, sessions: sessions as u32, ..Self::default() }
    }
}

message! {
    /// The Session-Sender's test packet.
    Probe = "Sender packet" {
        sequence: u32 = "Sequence Number",
        mbz: Mbz<12> = "MBZ" [0],
        timestamp: NtpTime = "Timestamp",
        error: ErrorEstimate = "Error Estimate",
        tail: Mbz<6> = "MBZ" [0],
    }
}

impl Control for Greeting {
    fn seal(_: Edition) -> Seal {
        Seal::None
    }
}

impl Control for SetUpResponse {
    fn seal(_: Edition) -> Seal {
        Seal::None
    }
}

impl Control for ServerStart {
    fn seal(edition: Edition) -> Seal {
        if edition == Edition::Draft { Seal::Tail(8) } else { Seal::None }
    }
}

impl Control for AcceptSession {
    fn seal(edition: Edition) -> Seal {
        if edition == Edition::Draft { Seal::Tail(12) } else { Seal::Block }
    }
}

impl Control for Request {}
impl Control for StartSessions {}
impl Control for StartAck {}
impl Control for StopSessions {}

newtype_fields!(Modes(u32), Accept(u8), KeyId([u8; 80]), Address(Block), Sid(Block), TypeP(u32));

/// The Modes of a greeting, or the Mode of its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Modes(pub u32);

const MODE_BITS: [(Mode, u32); 4] =
    [(Mode::Open, 1), (Mode::Authenticated, 2), (Mode::Encrypted, 4), (Mode::Mixed, 8)];

impl Modes {
    /// A bit that no document assigns.
    pub const UNASSIGNED: u32 = 1 << 30;

    pub fn of(modes: &[Mode]) -> Self {
        Self(MODE_BITS.iter().filter(|(mode, _)| modes.contains(mode)).map(|(_, bit)| bit).sum())
    }

    /// Those of `known` whose bit is set.
    pub fn among(self, known: &[Mode]) -> Vec<Mode> {
        known.iter().copied().filter(|&mode| self.0 & Self::of(&[mode]).0 != 0).collect()
    }
}

impl fmt::Display for Modes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.among(&MODE_BITS.map(|(mode, _)| mode))[..] {
            [] => write!(f, "{:#x}", self.0),
            named => write!(f, "{:#x} ({})", self.0, text::list(named)),
        }
    }
}

/// RFC 4656 §3.3.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Accept(pub u8);

impl Accept {
    pub const OK: Self = Self(0);
    pub const FAILURE: Self = Self(1);
    pub const INTERNAL_ERROR: Self = Self(2);
    pub const NOT_SUPPORTED: Self = Self(3);
    pub const PERMANENT_LIMIT: Self = Self(4);
    pub const TEMPORARY_LIMIT: Self = Self(5);

    pub fn is_ok(self) -> bool {
        self == Self::OK
    }

    /// Whether it blames the server's resources, and so says nothing about the request's form.
    pub fn is_shortage(self) -> bool {
        matches!(self, Self::PERMANENT_LIMIT | Self::TEMPORARY_LIMIT)
    }

    pub fn is_reserved(self, edition: Edition) -> bool {
        self.0 > if edition == Edition::Draft { 1 } else { 5 }
    }

    /// The draft has only 1 for every refusal.
    pub fn in_edition(self, edition: Edition) -> Self {
        if self.is_reserved(edition) { Self::FAILURE } else { self }
    }
}

impl fmt::Display for Accept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match *self {
            Self::OK => "OK",
            Self::FAILURE => "failure",
            Self::INTERNAL_ERROR => "internal error",
            Self::NOT_SUPPORTED => "not supported",
            Self::PERMANENT_LIMIT => "permanent resource limit",
            Self::TEMPORARY_LIMIT => "temporary resource limit",
            _ => "reserved",
        };
        write!(f, "{} ({meaning})", self.0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyId(pub [u8; 80]);

impl KeyId {
    /// What comes before the first zero octet.
    pub fn name(&self) -> &[u8] {
        self.0.split(|&octet| octet == 0).next().unwrap_or_default()
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", text::printable(&String::from_utf8_lossy(self.name())))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address(pub Block);

impl Address {
    fn ip(self, version: u8) -> Option<IpAddr> {
        let [a, b, c, d, ..] = self.0;
        match version {
            4 => Some(Ipv4Addr::new(a, b, c, d).into()),
            6 => Some(Ipv6Addr::from(self.0).to_canonical()),
            _ => None,
        }
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        Self(match ip {
            IpAddr::V4(ip) => crate::wire::Field::read(&ip.octets()),
            IpAddr::V6(ip) => ip.octets(),
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ip(if is_zero(&self.0[4..]) { 4 } else { 6 }).map_or(Ok(()), |ip| ip.fmt(f))
    }
}

/// A session identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sid(pub Block);

impl Sid {
    pub const ZERO: Self = Self([0; 16]);

    /// Four octets of address, the time, and four random octets (RFC 4656 §3.5).
    pub fn generate(host: IpAddr, now: Now, rng: &mut Rng) -> Self {
        let mut sid = rng.secret::<16>();
        sid[..4]
            .copy_from_slice(&Address::from(host).0[if host.is_ipv4() { 0..4 } else { 12..16 }]);
        sid[4..12].copy_from_slice(&now.ntp().0.to_be_bytes());
        Self(sid)
    }

    pub fn timestamp(self) -> NtpTime {
        crate::wire::Field::read(&self.0[4..12])
    }
}

impl fmt::Display for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Two bits of kind, then a DSCP (kind 0) or a PHB ID (kind 1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TypeP(pub u32);

impl TypeP {
    pub fn dscp(self) -> Option<Dscp> {
        (self.0 >> 30 == 0).then(|| Dscp::from_tos(((self.0 >> 24) as u8) << 2))
    }
}

impl From<Dscp> for TypeP {
    fn from(dscp: Dscp) -> Self {
        Self(u32::from(dscp.value()) << 24)
    }
}

impl fmt::Display for TypeP {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#010x}", self.0)?;
        self.dscp().map_or(Ok(()), |dscp| write!(f, " (DSCP {dscp})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Span;
    use crate::wire::assert_round_trips;

    #[test]
    fn every_message_round_trips_at_its_specified_length() {
        for (edition, greeting, response) in [(Edition::Rfc, 64, 164), (Edition::Draft, 32, 68)] {
            let layout = edition.layout();
            assert_round_trips::<Greeting>(layout, greeting);
            assert_round_trips::<SetUpResponse>(layout, response);
            assert_round_trips::<ServerStart>(layout, 48);
            assert_round_trips::<Request>(layout, 96);
            assert_round_trips::<AcceptSession>(layout, 32);
            assert_round_trips::<StartSessions>(layout, 16);
            assert_round_trips::<StartAck>(layout, 16);
            assert_round_trips::<StopSessions>(layout, 16);
        }
        assert_round_trips::<Probe>(OPEN, 14);
        assert_round_trips::<Probe>(Layout::FULL, 32);
    }

    /// Frame 9 of pcaps/twamp-open.pcap.
    #[test]
    fn a_request_of_twping_decodes() {
        let bytes = hex::decode(
            "05040000000000000000000023fb23fbc000020a000000000000000000000000c6336414000000000000\
             000000000000000000000000000000000000000000000000001beed1ec345126b7230000000100000000\
             000000000000000000000000",
        );
        let expected = Request {
            command: 5,
            sender_port: 9211,
            receiver_port: 9211,
            padding: 27,
            start_time: NtpTime(0xeed1_ec34_5126_b723),
            timeout: Span::secs(1).into(),
            ..Request::default().between([192, 0, 2, 10].into(), [198, 51, 100, 20].into())
        };
        assert_eq!(Request::decode(Layout::FULL, &bytes.unwrap()), expected);
    }

    #[test]
    fn the_dscp_follows_the_first_two_bits() {
        assert_eq!(TypeP::from(Dscp::EF), TypeP(0x2e00_0000));
        assert_eq!(TypeP(0x2e00_0000).dscp(), Some(Dscp::EF));
        assert_eq!(TypeP(0x6e00_0000).dscp(), None);
    }
}
