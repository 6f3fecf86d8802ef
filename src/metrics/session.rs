//! The figures of one test session, in the form that reports give them. What is unknown is `None`.

use super::{ArrivalFigures, CapacityTest, DelayFigures, Summary};
use crate::endpoint::FrameNumber;
use crate::time::ErrorEstimate;
use std::net::{IpAddr, SocketAddr};

#[derive(Debug, Clone, Default, serde::Serialize)]
pub struct Session {
    pub protocol: &'static str,
    pub dialect: &'static str,
    pub mode: String,
    pub sid: Option<String>,
    /// For a one-way session: up to the server, down from it, or between two.
    pub direction: Option<&'static str>,
    /// For a one-way session: whether the figures are from fetched records, from status reports
    /// or from packets.
    pub source: Option<&'static str>,
    /// The frame in which the session was asked for.
    pub frame: FrameNumber,
    /// The client and the server of the exchange that set it up.
    pub control: Option<[SocketAddr; 2]>,
    pub sender: Option<SocketAddr>,
    /// The reflector, in a two-way protocol.
    pub receiver: Option<SocketAddr>,
    pub dscp: Option<u8>,
    /// When the first test packet was seen, in UTC.
    pub started: Option<String>,
    /// False if the protocol's own rules say that the results do not count.
    pub valid: Option<bool>,
    pub sent: Option<u64>,
    /// Packets that the sender was too late to send. They are not among `sent`.
    pub skipped: Option<u64>,
    pub lost: Option<u64>,
    pub lost_forward: Option<u64>,
    pub lost_reverse: Option<u64>,
    /// For the whole trip.
    #[serde(flatten)]
    pub path: Leg,
    pub forward: Option<Leg>,
    pub reverse: Option<Leg>,
    pub reflector_time_us: Option<Summary>,
    pub clocks: Option<Clocks>,
    #[serde(flatten)]
    pub capacity: Option<CapacityTest>,
    #[serde(flatten)]
    pub tool_run: Option<ToolRun>,
    /// TWAMP's extensions that were chosen, or the TLVs of STAMP that were sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub extensions: Vec<String>,
    /// STAMP's session identifier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ssid: Option<u16>,
    /// What a reader must know to take the figures rightly.
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario: Option<String>,
}

impl Session {
    pub fn has_results(&self) -> bool {
        self.sent.is_some_and(|sent| sent > 0)
            || self.tool_run.as_ref().is_some_and(|run| run.output.is_some())
    }
}

/// What a test that was scheduled for another program adds to a session.
#[derive(Debug, Clone, Default, serde::Serialize)]
pub struct ToolRun {
    pub tool: Option<String>,
    /// The connection is to server `a`, to server `b`, or the `link` between them.
    pub role: Option<&'static str>,
    pub server: Option<SocketAddr>,
    /// The way that the tool's traffic goes.
    pub from: Option<IpAddr>,
    pub to: Option<IpAddr>,
    pub tool_port: Option<u16>,
    /// The slot's start in UTC, and how far that is after the time first asked for.
    pub reserved: Option<String>,
    pub postponed_us: Option<f64>,
    pub duration_us: Option<f64>,
    /// How the test ended, or why it never began.
    pub status: Option<&'static str>,
    pub output: Option<String>,
}

#[derive(Debug, Clone, Default, serde::Serialize)]
pub struct Leg {
    #[serde(flatten)]
    pub arrivals: ArrivalFigures,
    #[serde(flatten)]
    pub delays: DelayFigures,
    pub hops: Option<Hops>,
}

#[derive(Debug, Clone, Copy, serde::Serialize)]
pub struct Hops {
    pub min: u8,
    pub max: u8,
}

impl Hops {
    /// The routers that a packet has passed, if it left with the next usual TTL above its own.
    pub fn since_start(ttl: u8) -> u8 {
        [64, 128].into_iter().find(|&initial| initial >= ttl).unwrap_or(255) - ttl
    }

    pub fn add(range: &mut Option<Self>, hops: u8) {
        let Self { min, max } = range.unwrap_or(Self { min: hops, max: hops });
        *range = Some(Self { min: min.min(hops), max: max.max(hops) });
    }
}

/// What the two ends said about their clocks, at its worst.
#[derive(Debug, Clone, Copy, serde::Serialize)]
pub struct Clocks {
    pub synchronised: bool,
    /// The sum of the two Error Estimates: the error of a one-way delay.
    pub error_us: f64,
}

impl Clocks {
    pub fn add(worst: &mut Option<Self>, one: ErrorEstimate, other: ErrorEstimate) {
        let so_far = worst.unwrap_or(Self { synchronised: true, error_us: 0.0 });
        *worst = Some(Self {
            synchronised: so_far.synchronised && one.synchronised() && other.synchronised(),
            error_us: so_far.error_us.max((one.span() + other.span()).as_micros_f64()),
        });
    }
}
