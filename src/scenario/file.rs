//! The scenario file, which docs/scenarios.md describes.

use crate::conformance::{Dialect, Direction, FaultInfo, Gap, Mode, Plan, Protocol, Role};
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
#[serde(deny_unknown_fields)]
struct Test {
    mode: Option<Mode>,
    ip: Option<u8>,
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
    #[serde(default)]
    schedule: Vec<Gap>,
    stop_after: Option<Span>,
    #[serde(default)]
    between_servers: bool,
}

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Paths {
    forward: Path,
    reverse: Path,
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
        let File { name, protocol, dialect, seed, fault, test, path, expect, .. } =
            text::parse_toml(source)?;
        let protocol = registry::find(&protocol)?;
        let (dialect, mut plan) = (protocol.dialect(dialect.as_deref())?, test.plan());
        let ipv6 = match test.ip {
            None | Some(4) => false,
            Some(6) => true,
            Some(other) => return Err(format!("test.ip is {other}, and must be 4 or 6")),
        };
        // A long path is not loss unless the file says so.
        plan.timeout =
            test.timeout.unwrap_or(plan.timeout.max((path.forward.delay + path.reverse.delay) * 2));
        if test.between_servers {
            plan.second_server = Some(Pair::addresses(ipv6, 1, protocol.port).1);
        } else if protocol.server_roles.contains(&Role::Receiver) {
            // One session, along the forward path, unless the file asks for more.
            plan.direction.get_or_insert(Direction::Up);
        }
        plan.validate().and_then(|()| (protocol.vet)(&plan))?;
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
            ..default
        }
    }
}
