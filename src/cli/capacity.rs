//! The options of a capacity test.

use super::options::positive_span;
use crate::conformance::{Algorithm, Capacity, Sizes};
use crate::rate::Rate;
use crate::time::Span;

#[derive(clap::Args)]
#[command(next_help_heading = "UDPSTP")]
pub struct SizeOptions {
    /// No jumbo packets above 1 Gbit/s; client and server must agree
    #[arg(long)]
    no_jumbo: bool,
    /// Packets of 1,500 octets in place of 1,250; client and server must agree
    #[arg(long)]
    traditional_mtu: bool,
}

impl SizeOptions {
    pub fn sizes(&self) -> Sizes {
        Sizes { no_jumbo: self.no_jumbo, traditional_mtu: self.traditional_mtu }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "UDPSTP")]
pub struct CapacityOptions {
    /// The search: B or C
    #[arg(long, default_value = "B")]
    algorithm: Algorithm,
    /// Send at this rate on each connection, and do not search
    #[arg(long, visible_alias = "rate", value_name = "RATE", conflicts_with = "start_rate")]
    fixed_rate: Option<Rate>,
    /// Start the search of each connection at this rate
    #[arg(long, value_name = "RATE")]
    start_rate: Option<Rate>,
    /// The bandwidth to ask the servers to admit, for all connections together
    #[arg(long, value_name = "RATE")]
    max_bandwidth: Option<Rate>,
    /// The time over which each rate is measured [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = positive_span)]
    sub_interval: Option<Span>,
    /// The time between status reports [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = positive_span)]
    trial_interval: Option<Span>,
    /// The delay variation below which the rate rises [default: 30ms]
    #[arg(long, value_name = "TIME", value_parser = positive_span)]
    low_threshold: Option<Span>,
    /// The delay variation above which the rate falls [default: 90ms]
    #[arg(long, value_name = "TIME", value_parser = positive_span)]
    upper_threshold: Option<Span>,
    /// The sequence errors in one report above which the rate falls [default: 10]
    #[arg(long, value_name = "N")]
    error_threshold: Option<u16>,
    /// The bad reports in a row that confirm congestion [default: 3]
    #[arg(long, value_name = "N")]
    congestion_threshold: Option<u16>,
    /// The rows of the rate table in one fast step [default: 10]
    #[arg(long, value_name = "N")]
    high_speed_delta: Option<u8>,
    /// Search by one-way delay variation, not by that of the round trip
    #[arg(long)]
    one_way_delay: bool,
    /// Count reordered and duplicate packets as sequence errors
    #[arg(long)]
    count_reordering: bool,
    /// Fill the load with random octets
    #[arg(long)]
    random_payload: bool,
    /// Put the optional checksum in every header
    #[arg(long)]
    checksum: bool,
    /// The ECN field of the load, 0 to 3; RFC 9946 allows only 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    ecn: u8,
    #[command(flatten)]
    sizes: SizeOptions,
}

impl CapacityOptions {
    pub fn capacity(&self) -> Capacity {
        Capacity {
            algorithm: self.algorithm,
            fixed_rate: self.fixed_rate,
            start_rate: self.start_rate,
            max_bandwidth: self.max_bandwidth,
            sub_interval: self.sub_interval,
            trial_interval: self.trial_interval,
            low_threshold: self.low_threshold,
            upper_threshold: self.upper_threshold,
            error_threshold: self.error_threshold,
            congestion_threshold: self.congestion_threshold,
            high_speed_delta: self.high_speed_delta,
            one_way_delay: self.one_way_delay,
            count_reordering: self.count_reordering,
            random_payload: self.random_payload,
            checksum: self.checksum,
            ecn: self.ecn,
            sizes: self.sizes.sizes(),
        }
    }
}
