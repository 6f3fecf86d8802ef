//! What a path does to packets. The simulator lays one between hosts, and the live driver puts one
//! in front of its sockets.

mod chance;
mod link;
mod route;

pub use chance::{Jitter, Probability};
pub use link::{Link, Passage, Segmenting};
pub use route::Route;

use crate::document::{Document, Mistake};
use crate::rate::{Octets, Rate};
use crate::time::Span;
use crate::wire::Dscp;
use std::collections::BTreeSet;
use std::num::NonZeroU16;

/// The least that IPv4 allows (RFC 791).
const LEAST_MTU: u16 = 68;

/// One direction of a path.
#[derive(Debug, Clone, Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Path {
    pub delay: Span,
    pub jitter: Option<Jitter>,
    /// Jitter lets no datagram overtake another.
    pub keep_order: bool,
    /// Loses datagrams, and delays control data as TCP's retransmissions would.
    pub loss: Probability,
    /// The mean number of datagrams that are lost in a row.
    pub burst: Option<f64>,
    /// The test packets to lose, counted from 0 as they enter this direction.
    pub drop: BTreeSet<u64>,
    /// Datagrams that arrive twice.
    pub duplicate: Probability,
    /// Datagrams that are held back, so that later ones pass them.
    pub reorder: Probability,
    /// How long they are held back.
    pub reorder_delay: Option<Span>,
    /// Datagrams in which one bit changes, unnoticed by the UDP checksum.
    pub corrupt: Probability,
    /// Of the bottleneck, at the IP layer. Without one, sending takes no time.
    pub rate: Option<Rate>,
    /// A datagram that would wait longer at the bottleneck is lost.
    pub queue: Option<Span>,
    /// Makes the bottleneck a token bucket of this size.
    pub bucket: Option<Octets>,
    /// Longer IP packets are lost.
    pub mtu: Option<u16>,
    /// They are fragmented instead, and lost if any fragment is.
    pub fragment: bool,
    /// Routers, each of which counts the TTL down.
    pub hops: u8,
    /// The DSCP that a router gives every datagram.
    pub remark: Option<Dscp>,
    /// Control data arrives in pieces of at most this many octets.
    pub split: Option<NonZeroU16>,
    /// Control data arrives only once in this time, all in one piece.
    pub join: Option<Span>,
}

impl Path {
    pub fn validate(&self) -> Result<(), Mistake> {
        for (key, is_given, needed, is_there) in [
            ("queue", self.queue.is_some(), "a `rate`", self.rate.is_some()),
            ("bucket", self.bucket.is_some(), "a `rate`", self.rate.is_some()),
            ("burst", self.burst.is_some(), "a `loss`", self.loss.is_some()),
            ("keep_order", self.keep_order, "a `jitter`", self.jitter.is_some()),
            ("reorder_delay", self.reorder_delay.is_some(), "a `reorder`", self.reorder.is_some()),
            ("fragment", self.fragment, "an `mtu`", self.mtu.is_some()),
        ] {
            let why = format!("a path's `{key}` does nothing alone; give it {needed}");
            Mistake::unless(!is_given || is_there, key, why)?;
        }
        if let Some(burst) = self.burst {
            let least = (self.loss.0 / (1.0 - self.loss.0)).max(1.0);
            let why = format!("with this loss, the mean burst is at least {least:.1} packets");
            Mistake::unless(burst >= least && burst.is_finite(), "burst", why)?;
        }
        let why = format!("an MTU is at least {LEAST_MTU} octets");
        Mistake::unless(self.mtu.is_none_or(|mtu| mtu >= LEAST_MTU), "mtu", why)?;
        let why = format!(
            "this jitter takes up to {} off the delay, which is only {}",
            self.delay - self.least_delay(),
            self.delay
        );
        Mistake::unless(self.least_delay() >= Span::ZERO, "jitter", why)
    }

    pub fn least_delay(&self) -> Span {
        self.delay - self.jitter.map_or(Span::ZERO, Jitter::most_early)
    }

    /// Remarking takes a router.
    pub fn routers(&self) -> u8 {
        self.hops.max(self.remark.is_some().into())
    }
}

/// The keys of a scenario's path on one line: `delay=10ms,loss=1%,drop=[3,13]`.
impl std::str::FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut is_in_list = false;
        let pairs = text.split(|c| {
            is_in_list = (is_in_list || c == '[') && c != ']';
            c == ',' && !is_in_list
        });
        let line = |pair: &str| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, "true"));
            let value = value.trim().parse().unwrap_or(toml::Value::from(value.trim()));
            format!("{} = {value}\n", toml::Value::from(key.trim().replace('-', "_")))
        };
        let text = pairs.filter(|pair| !pair.trim().is_empty()).map(line).collect();
        let path = Document { name: String::new(), text }.parse::<Self>();
        path.and_then(|path| path.validate().map(|()| path)).map_err(|mistake| mistake.message)
    }
}
