//! The five PDUs, without their authentication trailers. The widths after a label are those of
//! RFC 9946, draft-19 and version 11.

use super::rates::SendingRate;
use crate::time::{Span, WallTime};
use crate::wire::{Mbz, Message, message, newtype_fields};
use std::fmt;

pub const LOAD_ID: u16 = 0xbeef;
pub const LOAD_HEADER_OCTETS: usize = 32;

/// cmdRequest of a Setup; the first is also that of a Null Request.
pub const REQUEST: u8 = 1;
pub const RESPONSE: u8 = 2;
/// cmdRequest of an Activation.
pub const UPSTREAM: u8 = 1;
pub const DOWNSTREAM: u8 = 2;

/// In a Setup's maxBandwidth.
pub const UPSTREAM_BIT: u16 = 0x8000;
/// In a Setup's modifierBitmap.
pub const JUMBO: u8 = 1;
pub const TRADITIONAL_MTU: u8 = 2;
/// In an Activation's modifierBitmap.
pub const ROW_IS_START: u8 = 1;
pub const RANDOM_PAYLOAD: u8 = 2;
/// The srIndexConf that asks for a search from the first row.
pub const DEFAULT_ROW: u16 = u16::MAX;
/// cmdResponse of an Activation that is refused.
pub const BAD_PARAMETERS: u8 = 2;
pub const ECN_BITS: u8 = 3;

/// testAction. The value between the two is the server's own, and is never sent.
pub const TESTING: u8 = 0;
pub const STOPPING: u8 = 2;
/// A delay for which there is no sample.
pub const NO_DELAY: u32 = u32::MAX;

/// The PDUs that have a fixed size, and can be authenticated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Setup,
    Null,
    Activation,
    Status,
}

impl Kind {
    pub const fn id(self) -> u16 {
        match self {
            Self::Setup => 0xace1,
            Self::Null => 0xdead,
            Self::Activation => 0xace2,
            Self::Status => 0xfeed,
        }
    }

    pub const fn spec(self) -> &'static crate::wire::MessageSpec {
        match self {
            Self::Setup => Setup::SPEC,
            Self::Null => Null::SPEC,
            Self::Activation => Activation::SPEC,
            Self::Status => Status::SPEC,
        }
    }
}

pub trait Pdu: Message {
    const KIND: Kind;
}

macro_rules! pdus {
    ($($name:ident),*) => {$(impl Pdu for $name { const KIND: Kind = Kind::$name; })*};
}
pdus!(Setup, Null, Activation, Status);

/// The pduId at the start of some octets.
pub fn id_of(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().copied().map(u16::from_be_bytes)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PduId(pub u16);

impl fmt::Display for PduId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#06x}", self.0)
    }
}

/// The cmdResponse of a Setup (RFC 9946 §12.3.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code(pub u8);

impl Code {
    pub const NONE: Self = Self(0);
    pub const OK: Self = Self(1);
    pub const VERSION: Self = Self(2);
    pub const JUMBO: Self = Self(3);
    pub const NO_KEYS: Self = Self(4);
    pub const KEY_NEEDED: Self = Self(5);
    pub const MODE: Self = Self(6);
    pub const DIGEST: Self = Self(7);
    pub const TIME: Self = Self(8);
    pub const BANDWIDTH_NEEDED: Self = Self(9);
    pub const CAPACITY: Self = Self(10);
    pub const MTU: Self = Self(11);
    pub const CONNECTIONS: Self = Self(12);
    pub const ALLOCATION: Self = Self(13);

    const MEANINGS: [&str; 14] = [
        "no answer",
        "accepted",
        "another protocol version is needed",
        "the jumbo setting differs from the server's",
        "the server has no keys",
        "the server wants authentication",
        "the server does not have this mode",
        "authentication failed",
        "the clocks differ by more than 5 s",
        "the server wants a maximum bandwidth",
        "the server has too little bandwidth left",
        "the 1,500-octet setting differs from the server's",
        "the connection's index or count is invalid",
        "the server could not make another connection",
    ];

    /// Whether a response may carry it.
    pub fn is_assigned(self) -> bool {
        (1..Self::MEANINGS.len()).contains(&self.0.into())
    }

    /// Whether it says that the server could not authenticate the request.
    pub fn is_about_keys(self) -> bool {
        (Self::NO_KEYS.0..=Self::TIME.0).contains(&self.0)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({})",
            self.0,
            Self::MEANINGS.get(usize::from(self.0)).unwrap_or(&"unassigned")
        )
    }
}

/// Seconds since 1970 in the upper half, and nanoseconds in the lower.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    pub const ZERO: Self = Self(0);

    pub fn nanos(self) -> u32 {
        self.0 as u32
    }

    pub fn wall(self) -> WallTime {
        WallTime(0) + Span::secs((self.0 >> 32) as i64) + Span::nanos(self.nanos().into())
    }
}

impl From<WallTime> for Stamp {
    fn from(time: WallTime) -> Self {
        Self(u64::from(time.unix_seconds()) << 32 | time.0.rem_euclid(1_000_000_000) as u64)
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:09}", self.0 >> 32, self.nanos())
    }
}

newtype_fields!(PduId(u16), Code(u8), Stamp(u64));

/// Declares a field that is a row of 32-bit integers.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($field:ident = $label:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        pub struct $name {
            $(pub $field: u32,)*
        }

        impl $crate::wire::Field for $name {
            const WIDTH: usize = [$($label),*].len() * 4;

            fn read(bytes: &[u8]) -> Self {
                let mut words = bytes.chunks(4).map(<u32 as $crate::wire::Field>::read);
                Self { $($field: words.next().unwrap_or(0),)* }
            }

            fn write(&self, out: &mut Vec<u8>) {
                $(out.extend_from_slice(&self.$field.to_be_bytes());)*
            }

            fn show(&self, _: usize) -> String {
                [$(format!("{} {}", $label, self.$field)),*].join(", ")
            }
        }
    };
}
pub(super) use words;

words! {
    /// Sequence errors.
    Errors { lost = "loss", reordered = "out of order", duplicates = "duplicates" }
}

words! {
    /// One-way delay above the least so far.
    Variation { min_ms = "min", max_ms = "max", sum_ms = "sum", count = "count" }
}

message! {
    /// RFC 9946 §6.1.
    Setup = "Setup" {
        id: PduId = "pduId",
        version: u16 = "protocolVer",
        index: u8 = "mcIndex",
        count: u8 = "mcCount",
        test_id: u16 = "mcIdent",
        command: u8 = "cmdRequest",
        code: Code = "cmdResponse",
        max_bandwidth: u16 = "maxBandwidth",
        test_port: u16 = "testPort",
        modifiers: u8 = "modifierBitmap",
        reserved1: Mbz<1> = "reserved1" [0, 1, 0],
        checksum: u16 = "checkSum" [0, 2, 0],
        reserved2: Mbz<2> = "reserved2" [0, 2, 0],
        padding: [u8; 12] = "padding" [0, 12, 0],
    }
}

message! {
    /// RFC 9946 §6.2.2. Version 11 has none.
    Null = "Null Request" {
        id: PduId = "pduId",
        version: u16 = "protocolVer",
        command: u8 = "cmdRequest",
        code: u8 = "cmdResponse",
        reserved1: Mbz<1> = "reserved1" [1, 0, 1],
        checksum: u16 = "checkSum" [0, 2, 0],
        padding: [u8; 8] = "padding" [0, 8, 0],
    }
}

message! {
    /// RFC 9946 §7.1.
    Activation = "Activation" {
        id: PduId = "pduId",
        version: u16 = "protocolVer",
        direction: u8 = "cmdRequest",
        code: u8 = "cmdResponse",
        low_ms: u16 = "lowThresh",
        upper_ms: u16 = "upperThresh",
        trial_ms: u16 = "trialInt",
        duration_s: u16 = "testIntTime",
        reserved1: Mbz<1> = "reserved1" [1, 1, 0],
        sub_interval_s: u8 = "subIntPeriod" [0, 0, 1],
        tos: u8 = "dscpEcn",
        row: u16 = "srIndexConf",
        one_way: u8 = "useOwDelVar",
        fast_step: u8 = "highSpeedDelta",
        congestion_reports: u16 = "slowAdjThresh",
        error_threshold: u16 = "seqErrThresh",
        ignores_reordering: u8 = "ignoreOooDup",
        modifiers: u8 = "modifierBitmap",
        algorithm: u8 = "rateAdjAlgo",
        reserved2: Mbz<1> = "reserved2",
        rate: SendingRate = "srStruct",
        sub_interval_ms: u16 = "subIntPeriod" [2, 2, 0],
        reserved3: Mbz<5> = "reserved3" [5, 0, 2],
        checksum: u16 = "checkSum" [0, 2, 2],
        padding: [u8; 4] = "padding" [0, 4, 0],
    }
}

impl Activation {
    pub fn is_upstream(&self) -> bool {
        self.direction == UPSTREAM
    }

    pub fn is_fixed_rate(&self) -> bool {
        self.row != DEFAULT_ROW && self.modifiers & ROW_IS_START == 0
    }

    pub fn duration(&self) -> Span {
        Span::secs(self.duration_s.into())
    }

    pub fn trial(&self) -> Span {
        Span::millis(self.trial_ms.into())
    }

    /// Each layout has only one of the two fields.
    pub fn sub_interval(&self) -> Span {
        match self.sub_interval_ms {
            0 => Span::secs(self.sub_interval_s.into()),
            millis => Span::millis(millis.into()),
        }
    }
}

message! {
    /// RFC 9946 §8.1. The payload follows it.
    Load = "Load" {
        id: PduId = "pduId",
        action: u8 = "testAction",
        rx_stopped: u8 = "rxStopped",
        sequence: u32 = "lpduSeqNo",
        length: u16 = "udpPayload",
        statuses_lost: u16 = "spduSeqErr",
        status_time: Stamp = "spduTime",
        time: Stamp = "lpduTime",
        response_ms: u16 = "rttRespDelay",
        checksum: u16 = "checkSum",
    }
}

message! {
    /// RFC 9946 §8.2. The `sub_` fields are the last whole sub-interval's.
    Status = "Status" {
        id: PduId = "pduId",
        action: u8 = "testAction",
        rx_stopped: u8 = "rxStopped",
        sequence: u32 = "spduSeqNo",
        rate: SendingRate = "srStruct",
        sub_number: u32 = "subIntSeqNo",
        sub_datagrams: u32 = "sisSav.rxDatagrams",
        alignment1: [u8; 4] = "alignment" [0, 0, 4],
        sub_octets: u64 = "sisSav.rxBytes",
        sub_time_us: u32 = "sisSav.deltaTime",
        sub_errors: Errors = "sisSav.seqErr",
        sub_variation: Variation = "sisSav.delayVar",
        sub_rtt_min_ms: u32 = "sisSav.rttVarMinimum",
        sub_rtt_max_ms: u32 = "sisSav.rttVarMaximum",
        sub_accumulated_ms: u32 = "sisSav.accumTime",
        alignment2: [u8; 4] = "alignment" [0, 0, 4],
        errors: Errors = "seqErr",
        clock_delta_ms: i32 = "clockDeltaMin",
        variation: Variation = "delayVar",
        rtt_min_ms: u32 = "rttMinimum",
        rtt_variation_ms: u32 = "rttVarSample",
        minimum_updated: u8 = "delayMinUpd",
        reserved1: Mbz<3> = "reserved1" [3, 1, 1],
        checksum: u16 = "checkSum" [0, 2, 2],
        trial_time_us: u32 = "tiDeltaTime",
        datagrams: u32 = "tiRxDatagrams",
        octets: u32 = "tiRxBytes",
        time: Stamp = "spduTime",
        reserved3: Mbz<3> = "reserved3" [3, 0, 0],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::udpst::Edition;
    use crate::wire::{Layout, assert_round_trips};

    #[test]
    fn every_layout_has_its_known_size_and_round_trips() {
        assert_round_trips::<Load>(Layout::FULL, LOAD_HEADER_OCTETS);
        let known = [
            (Edition::Rfc, [15, 7, 63, 163], [56, 48, 104, 204]),
            (Edition::Draft, [32, 16, 64, 160], [88, 72, 120, 216]),
            (Edition::V11, [15, 7, 60, 168], [56, 7, 60, 168]),
        ];
        for (edition, bodies, sizes) in known {
            assert_round_trips::<Setup>(edition.layout(), bodies[0]);
            assert_round_trips::<Null>(edition.layout(), bodies[1]);
            assert_round_trips::<Activation>(edition.layout(), bodies[2]);
            assert_round_trips::<Status>(edition.layout(), bodies[3]);
            let kinds = [Kind::Setup, Kind::Null, Kind::Activation, Kind::Status];
            assert_eq!(kinds.map(|kind| edition.size(kind)), sizes);
        }
    }
}
