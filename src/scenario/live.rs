//! Runs a scenario against a real peer, with its path in front of our own sockets.

use super::Scenario;
use super::file::File;
use super::hosts::SERVER;
use super::script::Performance;
use crate::capture::{Meddling, Recording};
use crate::conformance::{
    ClientSetup, PATIENCE, ServerLimits, ServerSetup, Setting, Side, Toolbox,
};
use crate::document::Mistake;
use crate::endpoint::{Action, Endpoint, Event, Handle, Outbox, Rng, earliest};
use crate::keys::Keyring;
use crate::live::{Ended, Host, Impairment};
use crate::report::Report;
use crate::suite::Process;
use crate::time::{Instant, Now, Span};
use anyhow::{Result, anyhow, bail};
use std::collections::BTreeSet;
use std::net::SocketAddr;

/// A client that has no connection is taken to be done after this much silence.
const QUIET: Span = Span::secs(3);

pub enum Peer {
    /// The first, and those that the scenario's test needs besides.
    Servers(Vec<SocketAddr>),
    /// It comes to `listen` within `wait`, started by the user or by `exec`.
    Client { listen: SocketAddr, exec: Option<String>, wait: Span },
}

pub struct Live {
    /// With a tap that has not begun.
    pub host: Host,
    pub peer: Peer,
    pub keys: Keyring,
    pub rng: Rng,
}

pub fn peer_of(file: &File) -> Result<Option<(Side, String)>, Mistake> {
    let mut peer = None;
    for (name, table) in &file.host {
        for (side, part, address) in
            [(Side::Server, "address", &table.address), (Side::Client, "listen", &table.listen)]
        {
            let Some(address) = address else { continue };
            let key = format!("host.{name}.{part}");
            Mistake::unless(
                *name == side.to_string(),
                &key,
                format!("only [host.{side}] takes `{part}`"),
            )?;
            Mistake::unless(
                peer.replace((side, address.clone())).is_none(),
                &key,
                "only one side can be real",
            )?;
        }
    }
    Ok(peer)
}

pub fn simulated_key(file: &File) -> Option<String> {
    let of_hosts = file
        .host
        .iter()
        .filter_map(|(name, table)| Some(format!("host.{name}.{}", table.simulated_key()?)));
    let events = file.event.iter().position(|event| event.is_of_a_host());
    let others =
        events.map(|index| format!("event.{index}.do")).or(file.start.map(|_| "start".to_owned()));
    of_hosts.chain(others).next()
}

impl Scenario {
    /// Refuses, before anything is sent, what cannot be done when `real` is a real peer.
    pub fn check_live(&self, real: Side, has_key: bool) -> Result<(), Mistake> {
        self.live_routes()?;
        let is_ours = self.script.as_ref().is_none_or(|script| script.side != real);
        Mistake::unless(
            is_ours,
            "role",
            format!("the steps play the {real}, so the real peer has to be the {}", real.other()),
        )?;
        let has_fault =
            self.protocol.fault_of(real, self.hosts[Self::place_of(real)].fault).is_some()
                && self
                    .protocol
                    .fault_of(real.other(), self.hosts[Self::place_of(real.other())].fault)
                    .is_none();
        Mistake::unless(!has_fault, "fault", format!("`fault` cannot be given to a real {real}"))?;
        let mode = self.clients[0].mode;
        Mistake::unless(
            has_key || !mode.needs_key(),
            "test.mode",
            format!("{mode} mode needs a key; give --keys FILE"),
        )
    }

    pub fn run_live(&self, seed: u64, Live { mut host, peer, keys, rng }: Live) -> Result<Report> {
        let side = if matches!(peer, Peer::Servers(_)) { Side::Client } else { Side::Server };
        let routes = self.live_routes().map_err(|mistake| self.document.locate(mistake))?;
        let recording = Recording::of_sockets(
            self.protocol.name,
            side,
            self.patience(),
            crate::live::clock_error(),
        );
        host.tap.begin(Recording { meddling: Meddling::of(routes.iter()), ..recording });
        let impairment = Impairment {
            routes,
            side,
            seed,
            is_signal: self.protocol.is_signal,
            counts_each_flow: false,
        };
        let performance = self.script.as_ref().map(Performance::new);
        let script = performance.as_ref().map(Performance::tamper).unwrap_or_default();
        let toolbox = Toolbox::Installed(crate::live::find_program);
        let (ended, measurement) = match peer {
            Peer::Servers(servers) => {
                let mut setup =
                    self.client_setup(&self.clients[0], keys.all().first().cloned(), rng);
                self.aim(&mut setup, &servers)?;
                let (client, outcome) =
                    (self.protocol.client)(ClientSetup { script, toolbox, ..setup });
                let client = Performance::direct(performance.as_ref(), client);
                (host.run_impaired(client, impairment, |_| false), outcome.take())
            }
            Peer::Client { listen, exec, wait } => {
                let setup = self.server_setup(&self.hosts[SERVER], keys, rng);
                let (plan, mode) = (&self.clients[0].plan, self.clients[0].mode);
                // A real client gets no more than `serve` would give it.
                let limits = ServerLimits {
                    toolbox,
                    reflection: self.reflection,
                    sizes: plan.capacity.sizes,
                    ..ServerLimits::default()
                };
                let server = (self.protocol.server)(ServerSetup {
                    script,
                    limits,
                    modes: vec![mode],
                    ..setup
                });
                let visit = Visit {
                    server: Performance::direct(performance.as_ref(), server),
                    performance: performance.clone(),
                    connections: BTreeSet::new(),
                    end: None,
                    is_over: false,
                    limits: [
                        wait,
                        QUIET + plan.interval,
                        plan.start_delay + plan.duration() + PATIENCE * 2,
                    ],
                };
                let start =
                    |command: &String| Process::start(command, listen, &[mode], plan.direction);
                let _client = exec.as_ref().map(start).transpose()?;
                let ended = host.run_impaired(Box::new(visit), impairment, |_| false);
                if !host.tap.has_heard() {
                    bail!("no client came to {listen} in {wait}");
                }
                (ended, None)
            }
        };
        let findings = host.tap.finish()?;
        // A script may well be about a peer that does not answer datagrams.
        let is_absent =
            !host.tap.has_heard() && (self.script.is_none() || host.tap.last_frame() == 0);
        if let (Some(Err(why)), true) = (&measurement, is_absent) {
            return Err(anyhow!("{why}"));
        }
        let mut report = self.report(seed, findings, measurement, performance)?;
        report.incomplete = (ended != Ended::Done).then(|| "the run was interrupted".to_owned());
        Ok(report)
    }

    fn aim(
        &self,
        ClientSetup { server, plan, .. }: &mut ClientSetup,
        servers: &[SocketAddr],
    ) -> Result<()> {
        // This host can be one end of a tool's test.
        if servers.len() == 1 && self.protocol.settings.contains(&Setting::Tools) {
            plan.second_server = None;
        }
        let places: Vec<&mut SocketAddr> = std::iter::once(server)
            .chain(&mut plan.second_server)
            .chain(&mut plan.more_servers)
            .collect();
        if places.len() != servers.len() {
            bail!(
                "the test takes {}; give --server for each",
                crate::text::count(places.len(), "server")
            );
        }
        places.into_iter().zip(servers).for_each(|(place, server)| *place = *server);
        Ok(())
    }
}

/// A server that ends when its one client has left.
struct Visit {
    server: Box<dyn Endpoint>,
    performance: Option<Performance>,
    connections: BTreeSet<Handle>,
    /// Of silence: before the client comes, once it has no connection, and while it has one.
    limits: [Span; 3],
    end: Option<Instant>,
    is_over: bool,
}

impl Endpoint for Visit {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        let [before, without, with] = self.limits;
        let mut is_active = matches!(
            event,
            Event::Accepted { .. }
                | Event::Data { .. }
                | Event::Received { .. }
                | Event::Offered { .. }
        );
        if let Event::Accepted { conn, .. } = event {
            self.connections.insert(conn);
        }
        for action in out.divert(|out| self.server.handle(now, event, out)) {
            is_active |=
                matches!(&action, Action::Close { handle } if self.connections.remove(handle));
            out.push(action);
        }
        let limit = if self.connections.is_empty() { without } else { with };
        let end = self
            .end
            .filter(|_| !is_active)
            .unwrap_or(now.instant + if is_active { limit } else { before });
        self.end = Some(end);
        self.is_over = now.instant >= end && !self.is_held();
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.server.deadline(), self.end.filter(|_| !self.is_held())])
    }

    fn is_done(&self) -> bool {
        self.is_over
    }
}

impl Visit {
    fn is_held(&self) -> bool {
        self.performance.as_ref().is_some_and(Performance::is_waiting)
    }
}
