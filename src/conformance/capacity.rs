//! How a capacity test is to be run (RFC 9097 §8.1). What is `None` is left to the protocol.

use crate::rate::Rate;
use crate::time::Span;
use std::str::FromStr;

/// A load rate adjustment algorithm.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Algorithm {
    #[default]
    B,
    C,
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "b" => Ok(Self::B),
            "c" => Ok(Self::C),
            _ => Err(format!("`{text}` is not an algorithm; use B or C")),
        }
    }
}

crate::document::deserialize_by_parsing!(Algorithm, "B or C");

/// The IP packet sizes that load may have. By default: 1,250 octets, and jumbo above 1 Gbit/s.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sizes {
    pub no_jumbo: bool,
    /// 1,500 octets in place of 1,250.
    pub traditional_mtu: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Capacity {
    pub algorithm: Algorithm,
    /// For each connection, in place of a search.
    pub fixed_rate: Option<Rate>,
    /// For each connection.
    pub start_rate: Option<Rate>,
    /// For all connections together: what the server is asked to admit.
    pub max_bandwidth: Option<Rate>,
    pub sub_interval: Option<Span>,
    pub trial_interval: Option<Span>,
    pub low_threshold: Option<Span>,
    pub upper_threshold: Option<Span>,
    pub error_threshold: Option<u16>,
    pub congestion_threshold: Option<u16>,
    pub high_speed_delta: Option<u8>,
    /// The search goes by one-way delay variation, not by that of the round trip.
    pub one_way_delay: bool,
    /// Reordered and duplicate packets count as sequence errors.
    pub count_reordering: bool,
    pub random_payload: bool,
    pub checksum: bool,
    /// The two low bits of the TOS octet.
    pub ecn: u8,
    pub sizes: Sizes,
}
