//! Runs a scenario in the simulator.

use super::script::Performance;
use super::{Client, Host, Scenario, truth};
use crate::capture::{Dissector, Meddling, Recording, Tap, Writer};
use crate::conformance::{
    ClientOutcome, ClientSetup, Findings, PATIENCE, ServerLimits, ServerSetup, Side, Toolbox,
};
use crate::endpoint::{Endpoint, Rng};
use crate::keys::{Key, Keyring};
use crate::limits;
use crate::path::Route;
use crate::report::{Report, ScenarioRecord};
use crate::sim::{HostId, Machine, Pair, World};
use crate::time::Span;
use anyhow::Result;
use std::cell::RefCell;
use std::rc::Rc;

/// How long a segment may take where a firewall has forgotten its connection.
const FOREVER: Span = Span::secs(366 * 86_400);

impl Scenario {
    /// The result depends on nothing but the scenario, the seed and the key.
    pub fn replay(&self, seed: u64, key: &Key, writer: Option<Writer>) -> Result<Report> {
        self.replay_with(seed, key, writer, &|_, endpoint| endpoint)
    }

    /// `wrap` may put something around each endpoint.
    pub fn replay_with(
        &self,
        seed: u64,
        key: &Key,
        writer: Option<Writer>,
        wrap: &dyn Fn(Side, Box<dyn Endpoint>) -> Box<dyn Endpoint>,
    ) -> Result<Report> {
        let (protocol, keys) = (self.protocol, Keyring::from(key.clone()));
        let observed = self.script.as_ref().map_or(Side::Client, |script| script.side);
        let tap = Rc::new(RefCell::new(Tap::new(Some(Dissector::new(&[protocol], &keys)), writer)));
        let recording = Pair::recording(protocol.name, observed, self.patience());
        let steps =
            self.hosts.iter().any(|host| host.side == observed && !host.clock.steps.is_empty());
        let meddling = Meddling { steps, ..Meddling::of(self.routes()) };
        let clock = self.hosts[Self::place_of(observed)].clock.error;
        tap.borrow_mut().begin(Recording { meddling, clock, ..recording });
        let timeout = self.clients.iter().map(|client| client.plan.timeout).min();
        let mut world = World::new(seed, timeout.unwrap_or_default());
        let ids = self.build(&mut world, observed, &tap)?;

        let performance = self.script.as_ref().map(Performance::new);
        let mut outcomes: Vec<ClientOutcome> = Vec::new();
        for (index, host) in self.hosts.iter().enumerate() {
            let (mut outcome, mut rng) = (None, Rng::simulated(seed, &host.purpose));
            for (turn, &at) in host.turns.iter().enumerate() {
                if turn % 2 == 1 {
                    world.plan(ids[index], at, None);
                    continue;
                }
                let fresh = Rng::simulated(seed, &format!("{} after turn {turn}", host.purpose));
                let rng = std::mem::replace(&mut rng, fresh);
                let scripted =
                    performance.as_ref().filter(|_| turn == 0 && index == Self::place_of(observed));
                let script = scripted.map(Performance::tamper).unwrap_or_default();
                let endpoint: Box<dyn Endpoint> =
                    match self.clients.iter().find(|client| client.host == index) {
                        Some(client) => {
                            let setup = ClientSetup {
                                script,
                                ..self.client_setup(client, Some(key.clone()), rng)
                            };
                            let (endpoint, latest) = (protocol.client)(setup);
                            outcome = Some(latest);
                            endpoint
                        }
                        None => (protocol.server)(ServerSetup {
                            script,
                            ..self.server_setup(host, keys.clone(), rng)
                        }),
                    };
                world.plan(
                    ids[index],
                    at,
                    Some(wrap(host.side, Performance::direct(scripted, endpoint))),
                );
            }
            outcomes.extend(outcome);
        }
        let watched: Vec<HostId> = self.clients.iter().map(|client| ids[client.host]).collect();
        world.run(&watched, &|| performance.as_ref().is_some_and(Performance::is_waiting))?;

        let findings = tap.borrow_mut().finish()?;
        let measurement: Result<(), String> = outcomes
            .iter()
            .try_for_each(|outcome| outcome.take().unwrap_or(Err("stuck".to_owned())));
        let truth =
            truth::record(self, &world.into_flows(), &findings.sessions, measurement.is_ok());
        let mut report = self.report(seed, findings, Some(measurement), performance)?;
        report.scenarios[0].truth = Some(truth);
        Ok(report)
    }

    pub(super) fn routes(&self) -> impl Iterator<Item = &Route> {
        self.links.iter().flat_map(|link| &link.routes)
    }

    /// Silence is no evidence for as long as the path may have caused it.
    pub(super) fn patience(&self) -> Span {
        let gateways = self.hosts.iter().filter_map(|host| host.gateway.as_ref());
        let forgetful = gateways.filter(|gateway| gateway.tcp_timeout.is_some()).map(|_| FOREVER);
        let stall = self.links.iter().map(|link| link.routes.each_ref().map(Route::longest_stall));
        let stall = stall.map(|[forward, reverse]| forward + reverse).chain(forgetful).max();
        (PATIENCE + stall.unwrap_or_default()).min(FOREVER)
    }

    fn build(
        &self,
        world: &mut World,
        observed: Side,
        tap: &Rc<RefCell<Tap>>,
    ) -> Result<Vec<HostId>> {
        let mut ids = Vec::new();
        for (index, host) in self.hosts.iter().enumerate() {
            let is_server = host.side == Side::Server;
            let is_tapped = host.side == observed && (!is_server || index == super::SERVER);
            ids.push(world.add_host(Machine {
                ip: host.address.ip(),
                listen: is_server.then_some((self.protocol.transport, host.address.port())),
                clock: host.clock.clone(),
                gateway: host.gateway.clone(),
                tap: if is_tapped { Rc::clone(tap) } else { Rc::default() },
            })?);
        }
        for link in &self.links {
            let ([from, to], [forward, reverse]) =
                (link.ends.map(|end| ids[end]), link.routes.clone());
            world.connect(from, to, forward);
            world.connect(to, from, reverse);
        }
        Ok(ids)
    }

    pub(super) fn server_setup(&self, host: &Host, keys: Keyring, rng: Rng) -> ServerSetup {
        let (modes, plan): (Vec<_>, _) =
            (self.clients.iter().map(|client| client.mode).collect(), &self.clients[0].plan);
        ServerSetup {
            dialect: self.dialect,
            modes: self.dialect.modes_beside(&modes),
            keys,
            limits: ServerLimits {
                reflection: self.reflection,
                sizes: plan.capacity.sizes,
                ..ServerLimits::unlimited()
            },
            zero_padding: plan.zero_padding,
            fault: self.protocol.fault_of(Side::Server, host.fault),
            script: Default::default(),
            rng,
        }
    }

    pub(super) fn client_setup(&self, client: &Client, key: Option<Key>, rng: Rng) -> ClientSetup {
        ClientSetup {
            toolbox: Toolbox::Simulated,
            dialect: self.dialect,
            server: self.hosts[client.server].address,
            modes: vec![client.mode],
            key,
            max_count: limits::PBKDF2_COUNT,
            patience: self.script.as_ref().map_or(PATIENCE, |script| script.patience()),
            plan: client.plan.clone(),
            notices: Rc::default(),
            fault: self.protocol.fault_of(Side::Client, self.hosts[client.host].fault),
            script: Default::default(),
            rng,
        }
    }

    /// A scripted side breaks rules on purpose, and is not judged.
    pub(super) fn report(
        &self,
        seed: u64,
        mut findings: Findings,
        measurement: Option<Result<(), String>>,
        performance: Option<Performance>,
    ) -> Result<Report> {
        let mut report = Report::new("run");
        if let Some(script) = &self.script {
            findings.ledger.take_side(script.side);
        }
        (report.results, report.sessions) = (findings.ledger.into_findings(), findings.sessions);
        let mut expectations = performance.map(Performance::finish).unwrap_or_default();
        expectations.extend(
            self.compare(measurement, &report.sessions, &mut report.results)
                .map_err(|mistake| self.document.locate(mistake))?,
        );
        let name = Some(self.name.clone());
        report.results.iter_mut().for_each(|result| result.scenario.clone_from(&name));
        report.sessions.iter_mut().for_each(|session| session.scenario.clone_from(&name));
        let record =
            ScenarioRecord { name: self.name.clone(), seed, expectations, ..Default::default() };
        report.scenarios.push(record);
        Ok(report)
    }
}
