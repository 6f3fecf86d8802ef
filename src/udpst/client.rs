//! The reference client: one test, over any number of connections to any number of servers.

use super::Edition;
use super::handshake::Handshake;
use super::policy::Policy;
use super::rates::Table;
use super::request::{self, Identity};
use super::transfer::Transfer;
use crate::conformance::{ClientOutcome, ClientSetup};
use crate::endpoint::{Action, Endpoint, Event, Handle, Outbox, earliest};
use crate::rate::Rate;
use crate::time::{Instant, Now};
use crate::wire::udp_overhead;
use std::net::SocketAddr;
use std::rc::Rc;

enum Phase {
    Binding,
    Control(Box<Handshake>),
    Data(Box<Transfer>),
    Over(Result<(), String>),
}

struct Connection {
    socket: Handle,
    server: SocketAddr,
    phase: Phase,
}

struct Client {
    setup: ClientSetup,
    identity: Result<Identity, String>,
    test_id: u16,
    connections: Vec<Connection>,
    outcome: ClientOutcome,
}

pub fn endpoint(mut setup: ClientSetup, mut policy: Policy) -> (Box<dyn Endpoint>, ClientOutcome) {
    // Under `load`, the ceiling holds whatever rate the server asks of us.
    if let Some(Rate(all)) = setup.plan.capacity.max_bandwidth.filter(|_| setup.plan.is_load) {
        policy.ceiling = Some(Rate(all / request::connections(&setup.plan) as u64));
    }
    let (interposer, outcome) = (policy.interposer.clone(), ClientOutcome::default());
    let mode = setup.modes.first().copied().unwrap_or(setup.dialect.keyless_mode());
    let identity = Identity::new(Edition::of(setup.dialect), mode, setup.key.as_ref(), policy);
    let test_id = request::test_id(&mut setup.rng);
    (
        interposer.wrap(Client {
            setup,
            identity,
            test_id,
            connections: Vec::new(),
            outcome: Rc::clone(&outcome),
        }),
        outcome,
    )
}

impl Client {
    fn open(&mut self, out: &mut Outbox) {
        let servers = [&[self.setup.server], &self.setup.plan.more_servers[..]].concat();
        for &server in servers.iter().cycle().take(request::connections(&self.setup.plan)) {
            let socket = out.new_handle();
            out.push(Action::BindToward { socket, peer: server });
            self.connections.push(Connection { socket, server, phase: Phase::Binding });
        }
    }

    fn advance(&mut self, index: usize, now: Now, event: Event, out: &mut Outbox) {
        let connection = &mut self.connections[index];
        if let Phase::Data(transfer) = &mut connection.phase {
            transfer.handle(now, event, out);
            if let Some(outcome) = transfer.outcome.take() {
                self.end(index, outcome.map_err(|why| format!("the test broke off: {why}")), out);
            }
            return;
        }
        let phase = std::mem::replace(&mut connection.phase, Phase::Binding);
        match self.negotiate(index, phase, now, event, out) {
            Ok(phase) => self.connections[index].phase = phase,
            Err(why) => self.end(index, Err(why), out),
        }
    }

    fn negotiate(
        &mut self,
        index: usize,
        phase: Phase,
        now: Now,
        event: Event,
        out: &mut Outbox,
    ) -> Result<Phase, String> {
        let (Connection { socket, server, .. }, plan) =
            (&self.connections[index], &self.setup.plan);
        let table = Table { sizes: plan.capacity.sizes, overhead: udp_overhead(server.ip()) };
        Ok(match (phase, event) {
            (over @ Phase::Over(_), _) => over,
            (_, Event::Failed { cause, .. }) => return Err(format!("cannot reach it: {cause}")),
            (Phase::Binding, Event::Bound { .. }) => {
                // Load may overtake the Activation Response.
                out.push(Action::Tune { socket: *socket });
                let identity = self.identity.clone()?;
                let mut link =
                    identity.link(*socket, *server, now.wall.unix_seconds(), self.setup.rng.fork());
                (link.checksum, link.ttl) = (plan.capacity.checksum, plan.ttl);
                let setup = request::setup(link.edition, plan, self.test_id, index as u8);
                let activation = request::activation(link.edition, plan, table);
                Phase::Control(Box::new(Handshake::start(
                    now, identity, link, setup, activation, out,
                )))
            }
            (Phase::Control(mut handshake), Event::Wake) => {
                handshake.wake(now, out)?;
                Phase::Control(handshake)
            }
            (Phase::Control(mut handshake), Event::Received { datagram, arrived, .. }) => {
                match handshake.receive(now, &datagram, arrived, out)? {
                    None => Phase::Control(handshake),
                    Some(terms) => {
                        let changes = request::coercions(
                            &handshake.activation,
                            &terms,
                            handshake.link.edition,
                        );
                        if !changes.is_empty() {
                            self.notice(format!("{server} changed {}", changes.join(", ")));
                        }
                        let mut transfer =
                            Transfer::start(now, handshake.link, terms, table, None, out);
                        transfer.take_over(handshake.early);
                        Phase::Data(Box::new(transfer))
                    }
                }
            }
            (phase, _) => phase,
        })
    }

    fn notice(&self, text: String) {
        let mut notices = self.setup.notices.borrow_mut();
        if !notices.contains(&text) {
            notices.push(text);
        }
    }

    /// The test has failed if any of its connections has, though the others run to their end.
    fn end(&mut self, index: usize, outcome: Result<(), String>, out: &mut Outbox) {
        let Connection { socket, server, phase } = &mut self.connections[index];
        *phase = Phase::Over(outcome.map_err(|why| format!("{server}: {why}")));
        out.close(*socket);
        let outcomes: Option<Vec<&Result<(), String>>> = self
            .connections
            .iter()
            .map(|each| if let Phase::Over(outcome) = &each.phase { Some(outcome) } else { None })
            .collect();
        let Some(outcomes) = outcomes else { return };
        let failures: Vec<&String> =
            outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).collect();
        self.outcome.replace(Some(match failures.first() {
            None => Ok(()),
            Some(&first) if failures.len() == outcomes.len() => Err(first.clone()),
            Some(first) => {
                Err(format!("{} of {} connections failed; {first}", failures.len(), outcomes.len()))
            }
        }));
    }
}

impl Endpoint for Client {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        match event.handle() {
            None if self.connections.is_empty() => self.open(out),
            None => (0..self.connections.len())
                .for_each(|index| self.advance(index, now, event.clone(), out)),
            Some(socket) => {
                if let Ok(index) =
                    self.connections.binary_search_by_key(&socket, |each| each.socket)
                {
                    self.advance(index, now, event, out);
                }
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest(self.connections.iter().map(|each| match &each.phase {
            Phase::Control(handshake) => Some(handshake.deadline()),
            Phase::Data(transfer) => transfer.deadline(),
            Phase::Binding | Phase::Over(_) => None,
        }))
    }

    fn is_done(&self) -> bool {
        self.outcome.borrow().is_some()
    }
}
