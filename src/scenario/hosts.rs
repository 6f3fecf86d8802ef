//! The hosts of a scenario: those that every one has, and those that its `[host]` table adds.

use super::file::{File, Paths};
use super::measurement::Test;
use crate::conformance::{Dialect, FaultInfo, Protocol, Setting, Side};
use crate::document::{At, Mistake, deserialize_by_parsing};
use crate::sim::{self, Clock, Gateway, Pair};
use crate::time::{ErrorEstimate, Instant, Offset, Span, WallTime};
use crate::{limits, text};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// Their places among the hosts.
pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;
pub const SECOND_SERVER: &str = "second_server";
/// Linux's, for a flow that has had no answer.
const UDP_TIMEOUT: Span = Span::secs(30);

#[derive(Debug, Clone, Copy, Default)]
struct Drift {
    ppb: i64,
}

impl std::str::FromStr for Drift {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_lowercase();
        let scaled = |(unit, size): (&str, f64)| {
            Some(lower.strip_suffix(unit)?.trim().parse::<f64>().ok()? * size)
        };
        match [("ppm", 1e3), ("ppb", 1.0)].into_iter().find_map(scaled) {
            Some(ppb @ -1e8..=1e8) => Ok(Self { ppb: ppb.round() as i64 }),
            _ => Err(format!("`{text}` is not a drift of up to 100000ppm, such as \"-50ppm\"")),
        }
    }
}

deserialize_by_parsing!(Drift, "How much too fast a clock runs, such as \"-50ppm\"");

#[derive(Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HostTable {
    /// Of a host with a name of your own.
    role: Option<Side>,
    /// Of such a client: the host that it measures against.
    server: Option<String>,
    /// Of such a server: 4 or 6. A client has its server's.
    ip: Option<u8>,
    /// Of such a client: in place of the file's.
    pub test: Option<Test>,
    /// To and from this host, in place of the file's.
    pub path: Paths,
    /// Makes the server a real one, at this address.
    pub address: Option<String>,
    /// Makes the client a real one, which is awaited at this address.
    pub listen: Option<String>,
    /// In place of the file's.
    fault: Option<String>,
    /// How far its clock is ahead.
    clock_offset: Option<Offset>,
    clock_drift: Option<Drift>,
    /// What its clock shows as the run begins.
    clock_start: Option<WallTime>,
    /// The error that it states for its clock.
    clock_error: Option<Span>,
    /// It states that its clock is not synchronised.
    unsynchronised: bool,
    /// When its program starts.
    start_at: Option<Span>,
    /// When its program dies, which closes its connections.
    pub crash_at: Option<Span>,
    /// Puts a client behind a NAT.
    nat: bool,
    /// Lets in only answers to what it has sent, and what is for a server's well-known port.
    firewall: bool,
    /// How long the NAT or firewall remembers an idle flow.
    udp_timeout: Option<Span>,
    tcp_timeout: Option<Span>,
}

impl HostTable {
    /// The first key that only the simulator can follow.
    pub fn simulated_key(&self) -> Option<&'static str> {
        let given = [
            ("role", self.role.is_some()),
            ("clock_offset", self.clock_offset.is_some()),
            ("clock_drift", self.clock_drift.is_some()),
            ("clock_start", self.clock_start.is_some()),
            ("clock_error", self.clock_error.is_some()),
            ("unsynchronised", self.unsynchronised),
            ("start_at", self.start_at.is_some()),
            ("crash_at", self.crash_at.is_some()),
            ("nat", self.nat),
            ("firewall", self.firewall),
        ];
        given.into_iter().find(|key| key.1).map(|key| key.0)
    }

    fn clock(&self, start: WallTime) -> Clock {
        let error = match (self.clock_error, self.unsynchronised) {
            (None, false) => sim::CLOCK_ERROR,
            (error, is_adrift) => ErrorEstimate::new(!is_adrift, error.unwrap_or(Span::secs(1))),
        };
        Clock {
            start: self.clock_start.unwrap_or(start) + self.clock_offset.unwrap_or_default().0,
            drift_ppb: self.clock_drift.unwrap_or_default().ppb,
            steps: Vec::new(),
            error,
        }
    }

    fn gateway(&self, public: IpAddr) -> Result<Option<Gateway>, Mistake> {
        let is_guarded = self.nat || self.firewall;
        for (key, timeout) in [("udp_timeout", self.udp_timeout), ("tcp_timeout", self.tcp_timeout)]
        {
            Mistake::unless(is_guarded || timeout.is_none(), key, "it needs `nat` or `firewall`")?;
        }
        let udp_timeout = self.udp_timeout.unwrap_or(UDP_TIMEOUT);
        Ok(is_guarded
            .then(|| Gateway::new(self.nat.then_some(public), udp_timeout, self.tcp_timeout)))
    }
}

#[derive(Debug, Clone)]
pub struct Host {
    pub name: String,
    /// What its generator is derived from.
    pub purpose: String,
    pub side: Side,
    /// With a server's port.
    pub address: SocketAddr,
    pub clock: Clock,
    pub gateway: Option<Gateway>,
    pub fault: Option<FaultInfo>,
    /// When its program starts, and when it dies, by turns.
    pub turns: Vec<Instant>,
}

impl Host {
    pub fn is_behind_nat(&self) -> bool {
        self.gateway.as_ref().is_some_and(|gateway| gateway.public.is_some())
    }
}

pub fn index_of(hosts: &[Host], name: &str) -> Result<usize, String> {
    hosts.iter().position(|host| host.name.eq_ignore_ascii_case(name.trim())).ok_or_else(|| {
        let hint = text::suggestion(name, hosts.iter().map(|host| &host.name));
        format!("the scenario has no host `{name}`{hint}")
    })
}

fn is_ipv6(ip: Option<u8>, default: bool) -> Result<bool, Mistake> {
    match ip {
        None => Ok(default),
        Some(version @ (4 | 6)) => Ok(version == 6),
        Some(other) => Err(Mistake::at("ip", format!("ip is {other}, and must be 4 or 6"))),
    }
}

/// From the benchmarking and documentation ranges: network 0 has hosts, and 1 their NATs.
fn address(ipv6: bool, network: u16, index: usize) -> IpAddr {
    match ipv6 {
        false => {
            Ipv4Addr::from_bits(0xc612_0000 + (u32::from(network) << 16) + index as u32 + 1).into()
        }
        true => [0x2001, 0xdb8, 3 + network, 0, 0, 0, 0, index as u16 + 1].into(),
    }
}

/// The hosts, and each client's index with that of its server.
pub type Cast = (Vec<Host>, Vec<(usize, usize)>);

pub fn cast(file: &File, protocol: &Protocol, dialect: &Dialect) -> Result<Cast, Mistake> {
    let why = format!("a scenario may have at most {} hosts", limits::SCENARIO_HOSTS);
    Mistake::unless(file.host.len() <= limits::SCENARIO_HOSTS, "host", why)?;
    let ipv6 = is_ipv6(file.test.ip, false).at("test")?;
    let server = |index: u8| Pair::addresses(ipv6, index, dialect.port).1;
    let client = SocketAddr::new(Pair::addresses(ipv6, 0, 0).0, 0);
    let mut places = vec![
        ("client".to_owned(), Side::Client, client),
        ("server".to_owned(), Side::Server, server(0)),
    ];
    let servers = file.test.servers().at("test")?;
    if file.test.between_servers.unwrap_or(protocol.settings.contains(&Setting::Tools)) {
        Mistake::unless(servers == 1, "test.servers", "a test between two servers has no more")?;
        places.push((SECOND_SERVER.to_owned(), Side::Server, server(1)));
    }
    places.extend((1..servers).map(server).map(|at| (format!("server {at}"), Side::Server, at)));
    let (standard, mut pairs) = (places.len(), vec![(CLIENT, SERVER)]);
    for (name, table) in &file.host {
        let key = format!("host.{name}");
        if name == SECOND_SERVER || places[..standard].iter().any(|place| place.0 == *name) {
            let own = [
                ("role", table.role.is_some()),
                ("server", table.server.is_some()),
                ("ip", table.ip.is_some()),
                ("test", table.test.is_some()),
            ];
            for (part, is_given) in own {
                let why = format!("`{part}` is for a host with a name of your own");
                Mistake::unless(!is_given, part, why).at(&key)?;
            }
            continue;
        }
        let hint = text::suggestion(name, ["client", "server", SECOND_SERVER]);
        let side = table.role.ok_or(format!("the host `{name}` needs a `role`{hint}")).at(&key)?;
        let (other, is_given) = match side {
            Side::Client => (
                "ip",
                table.ip.is_some() || table.test.as_ref().is_some_and(|test| test.ip.is_some()),
            ),
            Side::Server if table.test.is_some() => ("test", true),
            Side::Server => ("server", table.server.is_some()),
        };
        Mistake::unless(!is_given, other, format!("a {side} has no `{other}` of its own"))
            .at(&key)?;
        let ip = address(is_ipv6(table.ip, ipv6).at(&key)?, 0, places.len());
        places.push((name.clone(), side, SocketAddr::new(ip, dialect.port)));
    }
    let (plain, start) = (HostTable::default(), file.start.unwrap_or(sim::DEFAULT_START));
    let fault = |name: &Option<String>| {
        name.as_ref().map(|name| protocol.fault(name)).transpose().at("fault")
    };
    let mut hosts = Vec::new();
    for (name, side, address) in places {
        let (table, key) = (file.host.get(&name).unwrap_or(&plain), format!("host.{name}"));
        let own_fault = fault(&table.fault).at(&key)?;
        let is_playable = own_fault.is_none() || protocol.fault_of(side, own_fault).is_some();
        Mistake::unless(is_playable, "fault", format!("a {side} cannot have this fault"))
            .at(&key)?;
        Mistake::unless(
            !table.nat || side == Side::Client,
            "nat",
            "only a client can be behind a NAT",
        )
        .at(&key)?;
        hosts.push(Host {
            purpose: name.replace('_', " "),
            name,
            side,
            address,
            clock: table.clock(start),
            gateway: None,
            fault: own_fault.or(fault(&file.fault)?),
            turns: vec![Instant(0) + table.start_at.unwrap_or_default()],
        });
    }
    for index in 0..hosts.len() {
        let (name, side) = (hosts[index].name.clone(), hosts[index].side);
        let (table, key) = (file.host.get(&name).unwrap_or(&plain), format!("host.{name}"));
        if index >= standard && side == Side::Client {
            let server = index_of(&hosts, table.server.as_deref().unwrap_or("server"))
                .at("server")
                .at(&key)?;
            Mistake::unless(hosts[server].side == Side::Server, "server", "that host is no server")
                .at(&key)?;
            hosts[index].address =
                SocketAddr::new(address(hosts[server].address.is_ipv6(), 0, index), 0);
            pairs.push((index, server));
        }
        hosts[index].gateway =
            table.gateway(address(hosts[index].address.is_ipv6(), 1, index)).at(&key)?;
    }
    Ok((hosts, pairs))
}
