//! Scenarios: reading their files, and replaying them in the simulator or against a real peer.

mod events;
mod expect;
mod file;
mod hosts;
mod live;
mod measurement;
mod replay;
mod script;
mod shrink;
mod truth;

pub use file::schema;
pub use live::{Live, Peer};

use crate::conformance::{Dialect, Direction, Mode, Plan, Protocol, Reflection, Setting, Side};
use crate::document::{At, Document, Mistake};
use crate::path::Route;
use crate::{limits, registry};
use events::Event;
use file::File;
use hosts::{CLIENT, Host, SECOND_SERVER, SERVER};
use include_dir::{Dir, include_dir};

/// The contents of scenarios/.
pub static BUILT_IN: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/scenarios");

/// The path between two hosts, by their places. The first link is the client's to the server.
#[derive(Debug, Clone)]
struct Link {
    ends: [usize; 2],
    /// Forward, which is from the first end, and reverse.
    routes: [Route; 2],
}

/// What one client does. The first is that of the host `client`.
#[derive(Debug, Clone)]
struct Client {
    host: usize,
    server: usize,
    mode: Mode,
    plan: Plan,
}

pub struct Scenario {
    pub name: String,
    pub protocol: &'static Protocol,
    pub dialect: &'static Dialect,
    pub seed: u64,
    /// The real peer that the file names: its side, and the server's address.
    pub peer: Option<(Side, String)>,
    pub document: Document,
    hosts: Vec<Host>,
    clients: Vec<Client>,
    links: Vec<Link>,
    reflection: Reflection,
    script: Option<script::Script>,
    expect: Vec<(String, String)>,
    /// The first key that only the simulator can follow.
    simulated_key: Option<String>,
    /// In place of the file's.
    mode: Option<Mode>,
}

impl Scenario {
    /// `mode` replaces the file's.
    pub fn parse(document: &Document, mode: Option<Mode>) -> Result<Self, Mistake> {
        let file: File = document.parse_version(file::VERSION)?;
        let protocol = registry::find(&file.protocol).at("protocol")?;
        let dialect = protocol.dialect(file.dialect.as_deref()).at("dialect")?;
        for (key, count) in [("event", file.event.len()), ("step", file.step.len())] {
            let why = format!("a scenario may have at most {} {key}s", limits::SCENARIO_ENTRIES);
            Mistake::unless(count <= limits::SCENARIO_ENTRIES, key, why)?;
        }
        let (hosts, pairs) = hosts::cast(&file, protocol, dialect)?;
        let mut scenario = Self {
            name: file.name.clone().unwrap_or(document.name.clone()),
            protocol,
            dialect,
            seed: file.seed,
            peer: live::peer_of(&file)?,
            document: document.clone(),
            hosts,
            clients: Vec::new(),
            links: Vec::new(),
            reflection: file.reflector,
            script: script::Script::read(&file, protocol)?,
            expect: file.expect.iter().flat_map(|table| expect::flatten("", table)).collect(),
            simulated_key: live::simulated_key(&file),
            mode,
        };
        scenario.lay_links(&file, &pairs)?;
        let mut packets = 0_u64;
        for (host, server) in pairs {
            packets = packets.saturating_add(scenario.add_client(&file, host, server)?);
        }
        let why = format!(
            "it could send {packets} test packets, and a scenario may have at most {}",
            limits::SCENARIO_PACKETS
        );
        Mistake::unless(packets <= limits::SCENARIO_PACKETS, "test", why)?;
        Ok(scenario)
    }

    pub fn named(self, name: String) -> Self {
        Self { name, ..self }
    }

    /// The servers that the file's `[test]` adds to the first.
    fn further_servers(&self) -> impl Iterator<Item = (usize, &Host)> {
        let is_further =
            |host: &Host| host.name == SECOND_SERVER || host.name.starts_with("server ");
        self.hosts.iter().enumerate().filter(move |(_, host)| is_further(host))
    }

    /// A client reaches its servers, and a server those that it may be asked to work with.
    fn lay_links(&mut self, file: &File, pairs: &[(usize, usize)]) -> Result<(), Mistake> {
        let mut ends = pairs.to_vec();
        for &(client, server) in pairs {
            for (further, _) in self.further_servers() {
                ends.extend([(client, further), (server, further)]);
            }
        }
        for (from, to) in ends {
            if self.links.iter().any(|link| link.ends == [from, to]) {
                continue;
            }
            let mut routes = file.path.over(Default::default())?;
            for name in [to, from].map(|index| &self.hosts[index].name) {
                if let Some(table) = file.host.get(name) {
                    routes = table.path.over(routes).at(&format!("host.{name}"))?;
                }
            }
            self.links.push(Link { ends: [from, to], routes });
        }
        let crashes: Vec<(String, Event)> = (self.hosts.iter())
            .filter_map(|Host { name, .. }| {
                let crash = Event::crash(name, file.host.get(name)?.crash_at?);
                Some((format!("host.{name}.crash_at"), crash))
            })
            .collect();
        let listed =
            file.event.iter().enumerate().map(|(index, each)| (format!("event.{index}"), each));
        let mut events: Vec<(String, &Event)> =
            crashes.iter().map(|(key, crash)| (key.clone(), crash)).chain(listed).collect();
        events.sort_by_key(|(_, event)| event.at);
        for (key, event) in events {
            event.apply(&mut self.hosts, &mut self.links).at(&key)?;
        }
        // A NAT is a router.
        for link in self.links.iter_mut().filter(|link| self.hosts[link.ends[0]].is_behind_nat()) {
            let paths = link.routes.iter_mut().flat_map(Route::paths_mut);
            paths.for_each(|path| path.hops = path.hops.max(1));
        }
        Ok(())
    }

    /// Gives the most test packets that it can cause.
    fn add_client(&mut self, file: &File, host: usize, server: usize) -> Result<u64, Mistake> {
        let name = &self.hosts[host].name;
        let (test, key) = match file.host.get(name).and_then(|table| table.test.as_ref()) {
            Some(own) => (own, format!("host.{name}.test")),
            None => (&file.test, "test".to_owned()),
        };
        let is_shared = key == "test" || (test.between_servers.is_none() && test.servers()? == 1);
        Mistake::unless(is_shared, &key, "only the file's own [test] can add servers")?;
        let routes = &self.links[self.clients.len()].routes;
        let mut plan =
            Plan { tool: file.tool.clone(), two_way: file.two_way.clone(), ..test.plan(routes) };
        for (_, further) in self.further_servers() {
            match further.name.as_str() {
                SECOND_SERVER => plan.second_server = Some(further.address),
                _ => plan.more_servers.push(further.address),
            }
        }
        if plan.second_server.is_none() && self.protocol.settings.contains(&Setting::Direction) {
            // One session, along the forward path, unless the file asks for more.
            plan.direction.get_or_insert(Direction::Up);
        }
        self.protocol.check_plan(&plan).at(&key)?;
        let mode = self.mode.or(test.mode).unwrap_or(self.dialect.modes[0]);
        let mode = self.dialect.check_mode(mode).at("mode").at(&key)?;
        let packets = measurement::packets(self.protocol, &plan, routes).at(&key)?;
        self.clients.push(Client { host, server, mode, plan });
        Ok(packets.saturating_mul(self.hosts[host].turns.len().div_ceil(2) as u64))
    }

    /// The path between the client and the server, forward and reverse, for real sockets.
    pub fn live_routes(&self) -> Result<[Route; 2], Mistake> {
        match &self.simulated_key {
            Some(key) => Err(Mistake::at(
                key,
                format!(
                    "`{key}` takes the simulator, and cannot be applied at our end of a real path"
                ),
            )),
            None => Ok(self.links[0].routes.clone()),
        }
    }

    fn place_of(side: Side) -> usize {
        if side == Side::Client { CLIENT } else { SERVER }
    }
}
