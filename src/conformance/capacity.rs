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

// The IP packet sizes that load may have. By default: 1,250 octets, and jumbo above 1 Gbit/s.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::Args)]
#[command(next_help_heading = "UDPSTP")]
pub struct Sizes {
    /// No jumbo packets above 1 Gbit/s; client and server must agree
    #[arg(long)]
    pub no_jumbo: bool,
    /// Packets of 1,500 octets in place of 1,250; client and server must agree
    #[arg(long)]
    pub traditional_mtu: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "UDPSTP")]
pub struct Capacity {
    /// The search: B or C
    #[arg(long, default_value = "B")]
    pub algorithm: Algorithm,
    /// Send at this rate on each connection, and do not search
    #[arg(long, visible_alias = "rate", value_name = "RATE", conflicts_with = "start_rate")]
    pub fixed_rate: Option<Rate>,
    /// Start the search of each connection at this rate
    #[arg(long, value_name = "RATE")]
    pub start_rate: Option<Rate>,
    /// The bandwidth to ask the servers to admit, for all connections together
    #[arg(long, value_name = "RATE")]
    pub max_bandwidth: Option<Rate>,
    /// The time over which each rate is measured [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    pub sub_interval: Option<Span>,
    /// The time between status reports [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    pub trial_interval: Option<Span>,
    /// The delay variation below which the rate rises [default: 30ms]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    pub low_threshold: Option<Span>,
    /// The delay variation above which the rate falls [default: 90ms]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    pub upper_threshold: Option<Span>,
    /// The sequence errors in one report above which the rate falls [default: 10]
    #[arg(long, value_name = "N")]
    pub error_threshold: Option<u16>,
    /// The bad reports in a row that confirm congestion [default: 3]
    #[arg(long, value_name = "N")]
    pub congestion_threshold: Option<u16>,
    /// The rows of the rate table in one fast step [default: 10]
    #[arg(long, value_name = "N")]
    pub high_speed_delta: Option<u8>,
    /// Search by one-way delay variation, not by that of the round trip
    #[arg(long)]
    pub one_way_delay: bool,
    /// Count reordered and duplicate packets as sequence errors
    #[arg(long)]
    pub count_reordering: bool,
    /// Fill the load with random octets
    #[arg(long)]
    pub random_payload: bool,
    /// Put the optional checksum in every header
    #[arg(long)]
    pub checksum: bool,
    /// The ECN field of the load, 0 to 3; RFC 9946 allows only 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub ecn: u8,
    #[command(flatten)]
    pub sizes: Sizes,
}
