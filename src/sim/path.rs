//! What one direction of a path does to packets.

use super::envelope::{Envelope, Kind};
use crate::endpoint::Rng;
use crate::time::{Instant, Span};
use std::collections::BTreeSet;

/// TCP's first retransmission timeout on Linux. It doubles each time.
const RETRANSMISSION: Span = Span::millis(200);
/// A segment gets through at the latest on this retry, so that even total loss of test packets
/// can be simulated.
const RETRIES: u32 = 3;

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
    /// The datagrams to lose, counted from 0 as they enter this direction.
    pub drop: BTreeSet<u64>,
    /// Routers, each of which counts the TTL down.
    pub hops: u8,
}

pub struct Link {
    path: Path,
    datagram_luck: Rng,
    stream_luck: Rng,
    datagrams: u64,
    /// Segments never overtake each other.
    last_segment: Instant,
}

impl Link {
    pub fn new(path: Path, mut rng: Rng) -> Self {
        Self {
            path,
            datagram_luck: rng.fork(),
            stream_luck: rng.fork(),
            datagrams: 0,
            last_segment: Instant(0),
        }
    }

    /// Takes a packet whose `arrival` is its time of departure, and gives it as it arrives.
    pub fn carry(&mut self, mut envelope: Envelope) -> Option<Envelope> {
        envelope.arrival = envelope.arrival + self.path.delay;
        if envelope.kind == Kind::Datagram {
            let unlucky = self.datagram_luck.unit() < self.path.loss.0;
            self.datagrams += 1;
            if unlucky || self.path.drop.contains(&(self.datagrams - 1)) {
                return None;
            }
        } else {
            let losses =
                (0..RETRIES).take_while(|_| self.stream_luck.unit() < self.path.loss.0).count();
            envelope.arrival =
                (envelope.arrival + RETRANSMISSION * ((1 << losses) - 1)).max(self.last_segment);
            self.last_segment = envelope.arrival;
        }
        envelope.ttl = envelope.ttl.checked_sub(self.path.hops).filter(|&left| left > 0)?;
        Some(envelope)
    }
}
