//! What one direction of a path does to packets.

use super::envelope::{Envelope, Kind};
use crate::endpoint::Rng;
use crate::rate::Rate;
use crate::time::{Instant, Span};
use crate::wire::udp_overhead;
use std::collections::BTreeSet;

/// TCP's first retransmission timeout on Linux. It doubles each time.
const RETRANSMISSION: Span = Span::millis(200);
/// A segment gets through at the latest on this retry, so that even total loss of test packets
/// can be simulated.
const RETRIES: u32 = 3;
const DEFAULT_QUEUE: Span = Span::millis(30);

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Probability(f64);

crate::text::deserialize_by_parsing!(Probability);

impl std::str::FromStr for Probability {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().strip_suffix('%').and_then(|number| number.trim_end().parse::<f64>().ok())
        {
            Some(percent @ 0.0..=100.0) => Ok(Self(percent / 100.0)),
            _ => Err(format!("`{text}` is not a share from 0% to 100%, such as \"0.5%\"")),
        }
    }
}

#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Path {
    pub delay: Span,
    /// Loses datagrams, and delays control data as TCP's retransmissions would.
    pub loss: Probability,
    /// The test packets to lose, counted from 0 as they enter this direction.
    pub drop: BTreeSet<u64>,
    /// Routers, each of which counts the TTL down.
    pub hops: u8,
    /// Of the bottleneck, at the IP layer. Without one, sending takes no time.
    pub rate: Option<Rate>,
    /// How long a datagram may have to wait at the bottleneck; one that would wait longer is lost.
    pub queue: Option<Span>,
}

pub struct Link {
    path: Path,
    datagram_luck: Rng,
    stream_luck: Rng,
    datagrams: u64,
    /// Segments never overtake each other.
    last_segment: Instant,
    /// When the bottleneck will have sent all that it holds, in picoseconds: at gigabit rates,
    /// rounding each packet to a nanosecond would show in the result.
    busy_until_ps: i128,
}

impl Link {
    pub fn new(path: Path, mut rng: Rng) -> Self {
        Self {
            path,
            datagram_luck: rng.fork(),
            stream_luck: rng.fork(),
            datagrams: 0,
            last_segment: Instant(0),
            busy_until_ps: 0,
        }
    }

    /// Takes a packet whose `arrival` is its time of departure, and gives it as it arrives.
    pub fn carry(&mut self, mut envelope: Envelope) -> Option<Envelope> {
        if matches!(envelope.kind, Kind::Datagram | Kind::Signal) {
            let unlucky = self.datagram_luck.unit() < self.path.loss.0;
            let is_listed =
                envelope.kind == Kind::Datagram && self.path.drop.contains(&self.datagrams);
            self.datagrams += u64::from(envelope.kind == Kind::Datagram);
            if unlucky || is_listed {
                return None;
            }
            let octets = envelope.payload.len() + udp_overhead(envelope.source.ip());
            envelope.arrival = self.pass_bottleneck(envelope.arrival, octets)? + self.path.delay;
        } else {
            let losses =
                (0..RETRIES).take_while(|_| self.stream_luck.unit() < self.path.loss.0).count();
            envelope.arrival =
                (envelope.arrival + self.path.delay + RETRANSMISSION * ((1 << losses) - 1))
                    .max(self.last_segment);
            self.last_segment = envelope.arrival;
        }
        envelope.ttl = envelope.ttl.checked_sub(self.path.hops).filter(|&left| left > 0)?;
        Some(envelope)
    }

    /// When a datagram has left the bottleneck, unless its queue was full.
    fn pass_bottleneck(&mut self, now: Instant, octets: usize) -> Option<Instant> {
        let Some(Rate(bits_per_second)) = self.path.rate else { return Some(now) };
        let start_ps = self.busy_until_ps.max(i128::from(now.0) * 1_000);
        if Instant((start_ps / 1_000) as i64) - now > self.path.queue.unwrap_or(DEFAULT_QUEUE) {
            return None;
        }
        self.busy_until_ps =
            start_ps + octets as i128 * 8_000_000_000_000 / i128::from(bits_per_second);
        Some(Instant(i64::try_from(self.busy_until_ps / 1_000).unwrap_or(i64::MAX)))
    }
}
