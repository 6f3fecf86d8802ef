//! The scenario file, which docs/scenarios.md describes.

use super::host::Hosts;
use crate::conformance::{
    Algorithm, Capacity, Dialect, Direction, FaultInfo, Gap, Mode, Plan, Protocol, Reflection,
    Setting, Sizes, ToolPlan, TwoWay,
};
use crate::rate::Rate;
use crate::sim::{Pair, Path};
use crate::time::Span;
use crate::wire::Dscp;
use crate::{limits, registry, text};

/// The version of the format. A file without one has this.
const VERSION: u32 = 1;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<u32>,
    name: Option<String>,
    protocol: String,
    dialect: Option<String>,
    #[serde(default)]
    seed: u64,
    fault: Option<String>,
    #[serde(default)]
    test: Test,
    #[serde(default)]
    tool: ToolPlan,
    #[serde(default)]
    two_way: TwoWay,
    #[serde(default)]
    reflector: Reflection,
    #[serde(default)]
    host: Hosts,
    #[serde(default)]
    path: Paths,
    #[serde(default)]
    expect: toml::Table,
}

/// Read first, so that a later format is named as such and not by its first unknown key.
#[derive(serde::Deserialize)]
struct Versioned {
    version: Option<u32>,
}

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Test {
    mode: Option<Mode>,
    ip: Option<u8>,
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
    between_servers: Option<bool>,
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

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Paths {
    forward: Path,
    reverse: Path,
}

impl Paths {
    fn check(&self, plan: &Plan, protocol: &Protocol) -> Result<(), String> {
        if [&self.forward, &self.reverse]
            .iter()
            .any(|path| path.queue.is_some() && path.rate.is_none())
        {
            return Err("a path's `queue` belongs to its bottleneck; give it a `rate`".to_owned());
        } else if !protocol.settings.contains(&Setting::Capacity) {
            return Ok(());
        }
        let (name, loaded) = match plan.direction {
            Some(Direction::Down) => ("reverse", &self.reverse),
            _ => ("forward", &self.forward),
        };
        let Capacity { fixed_rate, start_rate, max_bandwidth, .. } = plan.capacity;
        let times = |Rate(each): Rate, count: usize| Rate(each.saturating_mul(count as u64));
        let connections = usize::from(plan.sessions).max(plan.more_servers.len() + 1);
        let found =
            [loaded.rate.map(|rate| times(rate, plan.more_servers.len() + 1)), max_bandwidth]
                .into_iter()
                .flatten()
                .min();
        let Some(rate) = fixed_rate.map(|rate| times(rate, connections)).or(found) else {
            return Err(format!(
                "the search would rise without end; give path.{name} a `rate`, or the test a `max_bandwidth` or `fixed_rate`"
            ));
        };
        let rate = rate.max(times(start_rate.unwrap_or_default(), connections));
        // In packets of 1,250 octets.
        let packets = (rate.0 / 10_000).saturating_mul(plan.duration().as_secs().unsigned_abs());
        match packets > limits::SCENARIO_PACKETS {
            true => Err(format!(
                "{rate} for {} is more than the {} test packets that a scenario may have",
                plan.duration(),
                limits::SCENARIO_PACKETS
            )),
            false => Ok(()),
        }
    }
}

pub struct Scenario {
    pub name: String,
    pub protocol: &'static Protocol,
    pub dialect: &'static Dialect,
    pub seed: u64,
    pub fault: Option<FaultInfo>,
    pub mode: Mode,
    pub ipv6: bool,
    pub plan: Plan,
    /// Forward and reverse.
    pub paths: [Path; 2],
    pub hosts: Hosts,
    pub reflection: Reflection,
    pub expect: toml::Table,
}

impl Scenario {
    /// `fallback_name` is used if the file gives none.
    pub fn parse(source: &str, fallback_name: &str) -> Result<Self, String> {
        if let Some(version) =
            text::parse_toml::<Versioned>(source)?.version.filter(|&version| version != VERSION)
        {
            return Err(format!(
                "it has format version {version}, and this release reads version {VERSION}"
            ));
        }
        let File {
            name,
            protocol,
            dialect,
            seed,
            fault,
            test,
            tool,
            two_way,
            reflector,
            host,
            path,
            expect,
            ..
        } = text::parse_toml(source)?;
        let protocol = registry::find(&protocol)?;
        let (dialect, mut plan) =
            (protocol.dialect(dialect.as_deref())?, Plan { tool, two_way, ..test.plan() });
        let ipv6 = match test.ip {
            None | Some(4) => false,
            Some(6) => true,
            Some(other) => return Err(format!("test.ip is {other}, and must be 4 or 6")),
        };
        // A long path is not loss unless the file says so.
        plan.timeout =
            test.timeout.unwrap_or(plan.timeout.max((path.forward.delay + path.reverse.delay) * 2));
        if test.between_servers.unwrap_or(protocol.settings.contains(&Setting::Tools)) {
            plan.second_server = Some(Pair::addresses(ipv6, 1, dialect.port).1);
        } else if protocol.settings.contains(&Setting::Direction) {
            // One session, along the forward path, unless the file asks for more.
            plan.direction.get_or_insert(Direction::Up);
        }
        if test.servers.is_some_and(|count| count.get() > limits::SCENARIO_SERVERS) {
            return Err(format!(
                "a scenario may have at most {} servers",
                limits::SCENARIO_SERVERS
            ));
        }
        let more = 1..test.servers.map_or(1, u8::from);
        plan.more_servers =
            more.map(|index| Pair::addresses(ipv6, index, dialect.port).1).collect();
        protocol.check_plan(&plan)?;
        path.check(&plan, protocol)?;
        if u64::from(plan.packets) * u64::from(plan.sessions) > limits::SCENARIO_PACKETS {
            return Err(format!(
                "a scenario may have at most {} test packets",
                limits::SCENARIO_PACKETS
            ));
        }
        Ok(Self {
            name: name.unwrap_or_else(|| fallback_name.to_owned()),
            protocol,
            dialect,
            seed,
            fault: fault.map(|name| protocol.fault(&name)).transpose()?,
            mode: dialect.check_mode(test.mode.unwrap_or(dialect.modes[0]))?,
            ipv6,
            plan,
            paths: [path.forward, path.reverse],
            hosts: host,
            reflection: reflector,
            expect,
        })
    }
}

impl Test {
    fn plan(&self) -> Plan {
        let default = Plan::default();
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
