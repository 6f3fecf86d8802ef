//! All that the front end and the drivers know about a protocol.

use super::{Case, Cite, Observer, Plan, Requirement, Role, Setting, Sizes, Toolbox, VectorKind};
use crate::endpoint::{Endpoint, Rng, Transport};
use crate::keys::{Key, Keyring};
use crate::rate::Rate;
use crate::time::Span;
use crate::wire::{MessageSpec, Tamper};
use crate::{limits, text};
use std::cell::RefCell;
use std::fmt;
use std::net::SocketAddr;
use std::rc::Rc;
use std::str::FromStr;

/// The end of a control connection at which a role is played.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Server,
    Client,
}

crate::document::deserialize_by_name!(Side);

impl Side {
    pub const BOTH: [Self; 2] = [Self::Server, Self::Client];

    pub fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Client => "client",
            Self::Server => "server",
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Open,
    Authenticated,
    Encrypted,
    Mixed,
    /// UDPSTP's modes: no key; control authenticated; status reports too; both encrypted.
    Auth0,
    Auth1,
    Auth2,
    Auth3,
}

impl Mode {
    pub fn needs_key(self) -> bool {
        !matches!(self, Self::Open | Self::Auth0)
    }

    /// Whether a server that has this mode may have no keyed one.
    pub fn excludes_keys(self) -> bool {
        self == Self::Auth0
    }

    /// Whether what is sent during a test is protected too, and not only its set-up.
    pub fn protects_test(self) -> bool {
        matches!(self, Self::Authenticated | Self::Encrypted | Self::Auth2 | Self::Auth3)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "open" | "unauthenticated" => Ok(Self::Open),
            "authenticated" => Ok(Self::Authenticated),
            "encrypted" => Ok(Self::Encrypted),
            "mixed" => Ok(Self::Mixed),
            "auth0" | "0" => Ok(Self::Auth0),
            "auth1" | "1" => Ok(Self::Auth1),
            "auth2" | "2" => Ok(Self::Auth2),
            "auth3" | "3" => Ok(Self::Auth3),
            _ => Err(format!(
                "`{text}` is not a mode; use open, authenticated, encrypted or mixed, or for UDPSTP auth0 to auth3"
            )),
        }
    }
}

crate::document::deserialize_by_parsing!(
    Mode,
    "open, authenticated, encrypted or mixed; for UDPSTP auth0 to auth3"
);

/// A wire layout and a set of requirements under a protocol's roles.
#[derive(Debug)]
pub struct Dialect {
    pub protocol: &'static str,
    pub name: &'static str,
    /// The server's well-known port.
    pub port: u16,
    /// Its requirements are those that cite one of these. The first that is cited is reported.
    pub specs: &'static [&'static str],
    pub modes: &'static [Mode],
    pub consequences: &'static [Consequence],
}

/// A party that breaks one of `causes` is bound to look as if it broke `effects` too, perhaps in
/// another session. Those are then inconclusive, so that one defect gives one finding.
#[derive(Debug)]
pub struct Consequence {
    pub causes: &'static [&'static Requirement],
    pub effects: &'static [&'static [&'static Requirement]],
}

impl Dialect {
    /// The mode of a run without a key. RFC 9946 has none, but its implementations do.
    pub fn keyless_mode(&self) -> Mode {
        if self.modes.contains(&Mode::Open) { Mode::Open } else { Mode::Auth0 }
    }

    /// Every mode that a server can have together with these.
    pub fn modes_beside(&self, modes: &[Mode]) -> Vec<Mode> {
        match modes.iter().find(|mode| mode.excludes_keys()) {
            Some(&only) => vec![only],
            None => self.modes.iter().copied().filter(|mode| !mode.excludes_keys()).collect(),
        }
    }

    /// Those `chosen`, or all that are possible with a key or without.
    pub fn choose_modes(&self, chosen: &[Mode], has_key: bool) -> Result<Vec<Mode>, String> {
        let mut modes = Vec::new();
        for &mode in chosen {
            if self.check_mode(mode)?.needs_key() && !has_key {
                return Err(format!("{mode} mode needs a key; give --keys FILE or --key-id NAME"));
            } else if !modes.contains(&mode) {
                modes.push(mode);
            }
        }
        Ok(match has_key {
            _ if !modes.is_empty() => modes,
            true => self.modes_beside(&[]),
            false => vec![self.keyless_mode()],
        })
    }

    pub fn check_mode(&self, mode: Mode) -> Result<Mode, String> {
        match self.modes.contains(&mode) || mode == self.keyless_mode() {
            true => Ok(mode),
            false => Err(format!(
                "{} ({}) has no {mode} mode; it has {}",
                self.protocol,
                self.name,
                text::list(self.modes)
            )),
        }
    }

    pub fn cite(&self, requirement: &Requirement) -> Option<Cite> {
        self.specs
            .iter()
            .find_map(|spec| requirement.cites.iter().find(|cite| cite.spec == *spec))
            .copied()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct FaultInfo {
    pub name: &'static str,
    pub trips: &'static Requirement,
    pub summary: &'static str,
    /// The one side that can have it, though both play the role.
    pub only: Option<Side>,
}

/// A named way to make a reference endpoint, whose policies are `P`, break one requirement.
pub struct Fault<P> {
    pub info: FaultInfo,
    pub apply: fn(&mut P),
}

pub const fn fault<P>(
    name: &'static str,
    trips: &'static Requirement,
    summary: &'static str,
    apply: fn(&mut P),
) -> Fault<P> {
    Fault { info: FaultInfo { name, trips, summary, only: None }, apply }
}

impl<P> Fault<P> {
    pub const fn only(mut self, side: Side) -> Self {
        self.info.only = Some(side);
        self
    }

    pub fn infos(tables: &[&[Self]]) -> Vec<FaultInfo> {
        tables.iter().copied().flatten().map(|fault| fault.info).collect()
    }

    /// Applies the fault of this name, if `tables` have it.
    pub fn apply_named(tables: &[&[Self]], name: Option<&str>, policy: &mut P) {
        for fault in tables.iter().copied().flatten().filter(|fault| Some(fault.info.name) == name)
        {
            (fault.apply)(policy);
        }
    }
}

/// What the operator of a reference server can set.
#[derive(Debug, Clone)]
pub struct ServerLimits {
    /// SERVWAIT: how long a control connection may be idle.
    pub servwait: Span,
    /// REFWAIT: how long a started session may be idle.
    pub refwait: Span,
    /// The PBKDF2 Count to offer.
    pub count: u32,
    pub connections: usize,
    pub sessions: usize,
    /// Whether a keyed client may have test packets sent to a host other than itself.
    pub third_party: bool,
    /// For all sessions together. Keyed and open clients each get this much, and as many records.
    pub bandwidth: Rate,
    pub records: usize,
    /// In one schedule.
    pub slots: usize,
    /// How long results can be fetched after their connection has ended.
    pub retain: Span,
    /// Whether a client of another dialect is refused, where the server could serve it.
    pub one_dialect: bool,
    /// For the capacity tests of each direction together. With it, clients have to state theirs.
    pub capacity: Option<Rate>,
    /// The highest fixed or starting rate that a client may ask for.
    pub fixed_rate: Option<Rate>,
    /// Of one capacity test.
    pub duration: Span,
    pub sizes: Sizes,
    /// Whether a request that fails authentication is told so, in place of silence.
    pub explains_failures: bool,
    pub reflection: super::Reflection,
    pub toolbox: Toolbox,
    /// The longest and the fastest test that a tool may make.
    pub tool_time: Span,
    pub tool_rate: Rate,
    /// What a client without a key may have a tool aimed at, besides itself (and loopback, if it is there).
    pub targets: Vec<ipnet::IpNet>,
    /// The error of the host's clock, where the operator knows better than the kernel.
    pub clock_error: Option<Span>,
}

impl Default for ServerLimits {
    fn default() -> Self {
        Self {
            servwait: Span::secs(900),
            refwait: Span::secs(900),
            count: 2_048,
            connections: limits::SERVER_CONNECTIONS,
            sessions: limits::SERVER_SESSIONS,
            third_party: false,
            bandwidth: Rate::mbit(20),
            records: 2_000_000,
            slots: 4_096,
            retain: Span::secs(300),
            one_dialect: false,
            capacity: None,
            fixed_rate: None,
            duration: Span::secs(3_600),
            sizes: Sizes::default(),
            explains_failures: false,
            reflection: super::Reflection::default(),
            toolbox: Toolbox::default(),
            tool_time: Span::secs(60),
            tool_rate: Rate::mbit(1_000),
            targets: Vec::new(),
            clock_error: None,
        }
    }
}

impl ServerLimits {
    /// For a simulated server, which should grant whatever a scenario asks.
    pub fn unlimited() -> Self {
        let (records, slots) = (limits::OBSERVED_RECORDS * 2, limits::SCHEDULE_SLOTS);
        let (bandwidth, tool_time) = (Rate(u64::MAX / 2), Span::secs(86_400));
        let targets = vec![ipnet::Ipv4Net::default().into(), ipnet::Ipv6Net::default().into()];
        Self {
            third_party: true,
            bandwidth,
            records,
            slots,
            tool_time,
            tool_rate: bandwidth,
            targets,
            ..Self::default()
        }
    }
}

pub struct ServerSetup {
    pub dialect: &'static Dialect,
    pub modes: Vec<Mode>,
    pub keys: Keyring,
    pub limits: ServerLimits,
    pub zero_padding: bool,
    pub fault: Option<&'static str>,
    /// A script's hooks, which run after the fault's.
    pub script: Tamper,
    pub rng: Rng,
}

pub struct ClientSetup {
    pub dialect: &'static Dialect,
    pub server: SocketAddr,
    /// In order of preference; the first that the server offers is used.
    pub modes: Vec<Mode>,
    pub key: Option<Key>,
    pub max_count: u32,
    pub patience: Span,
    pub plan: Plan,
    /// For a client that plays one end of the test itself.
    pub toolbox: Toolbox,
    /// Takes what the user should know about a measurement that still goes on.
    pub notices: Rc<RefCell<Vec<String>>>,
    pub fault: Option<&'static str>,
    /// A script's hooks, which run after the fault's.
    pub script: Tamper,
    pub rng: Rng,
}

/// Filled when a client is done: with why, if it could not make its measurement.
pub type ClientOutcome = Rc<RefCell<Option<Result<(), String>>>>;

pub struct Protocol {
    pub name: &'static str,
    pub transport: Transport,
    /// The default comes first.
    pub dialects: &'static [&'static Dialect],
    pub server_roles: &'static [Role],
    pub client_roles: &'static [Role],
    pub requirements: &'static [&'static [&'static Requirement]],
    /// In the order in which they run.
    pub cases: fn() -> Vec<Case>,
    pub faults: fn() -> Vec<FaultInfo>,
    pub vectors: &'static [VectorKind],
    /// What a script can send and expect.
    pub messages: &'static [&'static [&'static MessageSpec]],
    /// Whether a datagram is a control message, and no test packet.
    pub is_signal: fn(&[u8]) -> bool,
    /// A requirement that is left open by a control connection which cannot be read whole.
    pub needs_whole_stream: Option<&'static Requirement>,
    /// Whether cases against one server disturb each other, by its bandwidth or its calendar.
    pub runs_one_case_at_a_time: bool,
    /// The parts of a plan that it has a use for.
    pub settings: &'static [Setting],
    /// Refuses values that the protocol cannot express.
    pub vet: fn(&Plan) -> Result<(), String>,
    pub observer: fn(Keyring) -> Box<dyn Observer>,
    pub server: fn(ServerSetup) -> Box<dyn Endpoint>,
    pub client: fn(ClientSetup) -> (Box<dyn Endpoint>, ClientOutcome),
}

impl Protocol {
    /// Refuses a plan that is senseless, or asks for something that the protocol does not have.
    pub fn check_plan(&self, plan: &Plan) -> Result<(), String> {
        plan.validate()?;
        let has_any =
            |settings: &[Setting]| settings.iter().any(|each| self.settings.contains(each));
        match plan.given().into_iter().find(|(settings, _)| !has_any(settings)) {
            Some((_, name)) => Err(format!("{} has no use for {name}", self.name)),
            None => (self.vet)(plan),
        }
    }

    pub fn plays(&self, side: Side, role: Role) -> bool {
        match side {
            Side::Server => self.server_roles.contains(&role),
            Side::Client => self.client_roles.contains(&role),
        }
    }

    /// The dialect of this name, or the default.
    pub fn dialect(&self, name: Option<&str>) -> Result<&'static Dialect, String> {
        let is_named = |dialect: &&Dialect| {
            name.is_none_or(|name| name.trim().eq_ignore_ascii_case(dialect.name))
        };
        self.dialects.iter().copied().find(is_named).ok_or_else(|| {
            let known = text::list(self.dialects.iter().map(|dialect| dialect.name));
            format!(
                "{} has no dialect `{}`; it has {known}",
                self.name,
                text::printable(name.unwrap_or_default())
            )
        })
    }

    pub fn fault(&self, name: &str) -> Result<FaultInfo, String> {
        let faults = (self.faults)();
        faults
            .iter()
            .copied()
            .find(|fault| name.trim().eq_ignore_ascii_case(fault.name))
            .ok_or_else(|| {
                let hint = text::suggestion(name, faults.iter().map(|fault| fault.name));
                format!(
                    "{} has no fault `{}` (`ippmspec list faults` shows them){hint}",
                    self.name,
                    text::printable(name)
                )
            })
    }

    /// The name of the fault, if it is one that this side can have.
    pub fn fault_of(&self, side: Side, fault: Option<FaultInfo>) -> Option<&'static str> {
        fault
            .filter(|fault| {
                self.plays(side, fault.trips.role) && fault.only.is_none_or(|only| only == side)
            })
            .map(|fault| fault.name)
    }

    /// The catalogue, by role and name.
    pub fn catalogue(&self) -> Vec<&'static Requirement> {
        let mut all: Vec<&'static Requirement> = self.requirements.concat();
        all.sort_by_key(|requirement| (requirement.role, requirement.name));
        all
    }
}
