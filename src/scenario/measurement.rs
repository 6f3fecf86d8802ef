//! The `[test]` table: the measurement that a client makes.

use crate::conformance::{
    Algorithm, Capacity, Direction, Gap, Mode, Plan, Protocol, Setting, Sizes,
};
use crate::document::Mistake;
use crate::limits;
use crate::path::Route;
use crate::rate::Rate;
use crate::time::Span;
use crate::wire::Dscp;

#[derive(Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = add_aliases)]
pub struct Test {
    pub mode: Option<Mode>,
    /// 4 or 6.
    pub ip: Option<u8>,
    #[serde(alias = "connections", alias = "clients")]
    sessions: Option<u16>,
    packets: Option<u32>,
    interval: Option<Span>,
    padding: Option<u16>,
    zero_padding: Option<bool>,
    dscp: Option<Dscp>,
    control_dscp: Option<Dscp>,
    ttl: Option<std::num::NonZeroU8>,
    start_delay: Option<Span>,
    timeout: Option<Span>,
    zero_addresses: Option<bool>,
    receiver_port: Option<u16>,
    direction: Option<Direction>,
    schedule: Vec<Gap>,
    stop_after: Option<Span>,
    pub between_servers: Option<bool>,
    duration: Option<Span>,
    servers: Option<std::num::NonZeroU8>,
    algorithm: Option<Algorithm>,
    #[serde(alias = "rate")]
    fixed_rate: Option<Rate>,
    start_rate: Option<Rate>,
    max_bandwidth: Option<Rate>,
    sub_interval: Option<Span>,
    trial_interval: Option<Span>,
    low_threshold: Option<Span>,
    upper_threshold: Option<Span>,
    error_threshold: Option<u16>,
    congestion_threshold: Option<u16>,
    high_speed_delta: Option<u8>,
    one_way_delay: bool,
    count_reordering: bool,
    random_payload: bool,
    checksum: bool,
    ecn: u8,
    no_jumbo: bool,
    traditional_mtu: bool,
}

/// Schemars does not see serde's aliases.
fn add_aliases(schema: &mut schemars::Schema) {
    for (alias, name) in
        [("connections", "sessions"), ("clients", "sessions"), ("rate", "fixed_rate")]
    {
        if let Some(properties) = schema.get_mut("properties") {
            properties[alias] = properties[name].clone();
        }
    }
}

impl Test {
    /// How many servers share a capacity test.
    pub fn servers(&self) -> Result<u8, Mistake> {
        let (count, most) = (self.servers.map_or(1, u8::from), limits::SCENARIO_SERVERS);
        let why = format!("a test may have at most {most} servers");
        Mistake::unless(count <= most, "servers", why).map(|()| count)
    }

    /// Without what other tables and hosts add.
    pub fn plan(&self, [forward, reverse]: &[Route; 2]) -> Plan {
        let default = Plan::default();
        // A long path is not loss unless the file says so.
        let round_trip = forward.longest_delay() + reverse.longest_delay();
        Plan {
            sessions: self.sessions.unwrap_or(default.sessions),
            packets: self.packets.unwrap_or(default.packets),
            interval: self.interval.unwrap_or(default.interval),
            padding: self.padding,
            zero_padding: self.zero_padding.unwrap_or(default.zero_padding),
            dscp: self.dscp.unwrap_or(default.dscp),
            control_dscp: self.control_dscp.unwrap_or(default.control_dscp),
            ttl: self.ttl.map_or(default.ttl, u8::from),
            start_delay: self.start_delay.unwrap_or(default.start_delay),
            zero_addresses: self.zero_addresses.unwrap_or(default.zero_addresses),
            timeout: self.timeout.unwrap_or(default.timeout.max(round_trip * 2)),
            receiver_port: self.receiver_port,
            direction: self.direction,
            schedule: self.schedule.clone(),
            stop_after: self.stop_after,
            test_time: self.duration,
            capacity: Capacity {
                algorithm: self.algorithm.unwrap_or_default(),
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
                sizes: Sizes { no_jumbo: self.no_jumbo, traditional_mtu: self.traditional_mtu },
            },
            ..default
        }
    }
}

/// The most test packets that a plan can cause on its routes.
pub fn packets(protocol: &Protocol, plan: &Plan, routes: &[Route; 2]) -> Result<u64, String> {
    if !protocol.settings.contains(&Setting::Capacity) {
        return Ok(u64::from(plan.packets) * u64::from(plan.sessions));
    }
    let (name, loaded) = match plan.direction {
        Some(Direction::Down) => ("reverse", &routes[1]),
        _ => ("forward", &routes[0]),
    };
    let Capacity { fixed_rate, start_rate, max_bandwidth, .. } = plan.capacity;
    let times = |Rate(each): Rate, count: usize| Rate(each.saturating_mul(count as u64));
    let servers = plan.more_servers.len() + 1;
    let connections = usize::from(plan.sessions).max(servers);
    let widest = loaded.paths().try_fold(Rate(0), |widest, path| Some(widest.max(path.rate?)));
    let found =
        [widest.map(|rate| times(rate, servers)), max_bandwidth].into_iter().flatten().min();
    let rate = fixed_rate.map(|rate| times(rate, connections)).or(found).ok_or(format!(
        "the search would rise without end; give path.{name} a `rate`, or the test a `max_bandwidth` or `fixed_rate`"
    ))?;
    let rate = rate.max(times(start_rate.unwrap_or_default(), connections));
    // In packets of 1,250 octets.
    Ok((rate.0 / 10_000).saturating_mul(plan.duration().as_secs().unsigned_abs()))
}
