//! The Server (RFC 5357 §3): answers commands, and keeps a reflector for each session.

use super::policy::Policy;
use super::reflector::Reflector;
use super::wire::REQUEST_TW_SESSION;
use crate::conformance::ServerSetup;
use crate::endpoint::{Action, Endpoint, Event, Handle, Outbox, Port, Timers, earliest};
use crate::time::{Instant, Now, Span};
use crate::wamp::server::{Gate, Turn};
use crate::wamp::wire::{
    Accept, AcceptSession, Request, START_SESSIONS, STOP_SESSIONS, StartAck, StartSessions,
    StopSessions,
};
use crate::{limits, text};
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// The sessions of one control connection, each known by its socket.
#[derive(Default)]
struct Client {
    /// Later commands wait while a request's socket is being bound.
    is_binding: bool,
    requested: Vec<Handle>,
    running: Vec<Handle>,
    /// Started, and then ended by REFWAIT. The client may or may not count them when it stops.
    abandoned: usize,
}

struct Binding {
    conn: Handle,
    request: Request,
    sender: SocketAddr,
}

pub struct Server {
    gate: Gate,
    policy: Policy,
    clients: BTreeMap<Handle, Client>,
    bindings: BTreeMap<Handle, Binding>,
    sessions: BTreeMap<Handle, (Handle, Reflector)>,
    expiries: Timers<Handle>,
}

impl Endpoint for Server {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        match self.gate.handle(now, event, out) {
            Turn::Readable(conn) => self.serve(now, conn, out),
            Turn::Other(Event::Received { socket, datagram, arrived }) => {
                let reflector = self.sessions.get_mut(&socket).map(|(_, reflector)| reflector);
                if let Some(datagram) = reflector.and_then(|each| {
                    each.reflect(now, &datagram, arrived, &self.policy.base.tamper)
                }) {
                    out.push(Action::SendTo { socket, datagram });
                }
            }
            Turn::Bound(socket, local) => self.bound(now, socket, local, out),
            Turn::Other(_) | Turn::Handled => {}
        }
        while let Some(conn) = self.gate.pop_gone() {
            let client = self.clients.remove(&conn).unwrap_or_default();
            self.stop(now, [client.requested, client.running].concat());
        }
        while let Some(socket) = self.expiries.pop_due(now.instant) {
            self.expire(now, socket, out);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.gate.deadline(), self.expiries.deadline()])
    }
}

impl Server {
    pub fn endpoint(setup: ServerSetup, policy: Policy) -> Box<dyn Endpoint> {
        let (gate, interposer) =
            (Gate::new(setup, policy.base.clone()), policy.base.interposer.clone());
        let (clients, bindings, sessions) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        interposer.wrap(Self {
            gate,
            policy,
            clients,
            bindings,
            sessions,
            expiries: Timers::default(),
        })
    }

    fn serve(&mut self, now: Now, conn: Handle, out: &mut Outbox) {
        while !self.clients.entry(conn).or_default().is_binding
            && self.command(now, conn, out).is_some()
        {}
        self.gate.flush(conn, out);
    }

    /// Carries out the next command, if it has come whole.
    fn command(&mut self, now: Now, conn: Handle, out: &mut Outbox) -> Option<()> {
        let channel = &mut self.gate.link(conn)?.channel;
        match channel.next_command()? {
            REQUEST_TW_SESSION => {
                let request: Request = channel.take()?;
                self.request(now, conn, request, out);
            }
            START_SESSIONS => {
                channel.take::<StartSessions>()?;
                channel.put(&StartAck::default());
                self.start(now, conn);
            }
            STOP_SESSIONS => {
                let stop: StopSessions = channel.take()?;
                self.stop_sessions(now, conn, &stop, out);
            }
            // RFC 5357 §3.5. Its length is unknown, so no later command could be found.
            number => {
                channel.put(&AcceptSession::refusal(Accept::NOT_SUPPORTED));
                self.gate.close(conn, &format!("unexpected command {number}"), out);
            }
        }
        Some(())
    }

    fn request(&mut self, now: Now, conn: Handle, request: Request, out: &mut Outbox) {
        let client = self.clients.entry(conn).or_default();
        if client.running.is_empty() {
            self.gate.watch_idleness(conn, now, true);
        }
        match self.admit(conn, &request) {
            Ok((sender, receiver)) => {
                // On one host the two ports must differ, and a client is given no system port but TWAMP's own.
                let is_taken = receiver == sender
                    || (receiver.port() < 1024 && receiver.port() != super::DIALECT.port);
                let port = if is_taken {
                    Port::Avoid(sender.port())
                } else {
                    Port::Prefer(receiver.port())
                };
                self.bindings
                    .insert(out.bind(receiver.ip(), port), Binding { conn, request, sender });
                self.clients.entry(conn).or_default().is_binding = true;
            }
            Err((accept, why)) => self.gate.refuse(conn, accept, why, out),
        }
    }

    /// The sender and the receiver of a request that can be granted.
    fn admit(
        &mut self,
        conn: Handle,
        request: &Request,
    ) -> Result<(SocketAddr, SocketAddr), (Accept, &'static str)> {
        let unsupported = |why: &'static str| Err((Accept::NOT_SUPPORTED, why));
        if request.conf_sender != 0 || request.conf_receiver != 0 {
            return unsupported("Conf-Sender or Conf-Receiver is set");
        } else if request.type_p.dscp().is_none() {
            return unsupported("Type-P is not a DSCP");
        } else if request.padding as usize > limits::UDP_PAYLOAD_OCTETS {
            return unsupported("the padding would not fit in a datagram");
        } else if self.clients.get(&conn).is_some_and(|client| !client.running.is_empty()) {
            return Err((Accept::FAILURE, "sessions are running"));
        } else if self.sessions.len() + self.bindings.len() >= self.gate.setup.limits.sessions {
            return Err((Accept::TEMPORARY_LIMIT, "too many sessions"));
        }
        let (sender, receiver) = self.gate.vet_addresses(conn, request.addresses())?;
        Ok((
            SocketAddr::new(sender, request.sender_port),
            SocketAddr::new(receiver, request.receiver_port),
        ))
    }

    fn bound(
        &mut self,
        now: Now,
        socket: Handle,
        local: Result<SocketAddr, String>,
        out: &mut Outbox,
    ) {
        let Some(Binding { conn, request, sender }) = self.bindings.remove(&socket) else { return };
        let Some(client) = self.clients.get_mut(&conn) else { return out.close(socket) };
        client.is_binding = false;
        match local {
            Ok(local) => {
                let sid = self.gate.new_sid(local.ip(), now);
                let reflector = Reflector::new(
                    &request,
                    sender,
                    self.gate.protections(conn, sid),
                    self.gate.setup.zero_padding,
                );
                self.sessions.insert(socket, (conn, reflector));
                client.requested.push(socket);
                self.gate.put(
                    conn,
                    &AcceptSession { port: local.port(), sid, ..AcceptSession::default() },
                );
                out.log(format!("{sender}: session {sid} reflects at {local}"));
            }
            Err(cause) => self.gate.refuse_unbound(
                conn,
                request.addresses().map(|(_, receiver)| receiver),
                &cause,
                out,
            ),
        }
        self.serve(now, conn, out);
    }

    fn start(&mut self, now: Now, conn: Handle) {
        let refwait = self.refwait();
        let client = self.clients.entry(conn).or_default();
        for socket in client.requested.drain(..) {
            if let Some((_, reflector)) = self.sessions.get_mut(&socket) {
                reflector.start(now);
                self.expiries.set(socket, reflector.expiry(refwait));
                client.running.push(socket);
            }
        }
        self.gate.watch_idleness(
            conn,
            now,
            client.running.is_empty() || self.policy.watches_while_testing,
        );
    }

    fn stop_sessions(&mut self, now: Now, conn: Handle, stop: &StopSessions, out: &mut Outbox) {
        let client = self.clients.entry(conn).or_default();
        let (running, abandoned) =
            (std::mem::take(&mut client.running), std::mem::take(&mut client.abandoned));
        // §3.8 counts the sessions started in one sentence, and those accepted in the next.
        let started = running.len() + abandoned;
        let is_valid = [running.len(), started, started + client.requested.len()]
            .contains(&(stop.sessions as usize));
        self.stop(now, running);
        self.gate.watch_idleness(conn, now, self.policy.watches_after_stop);
        if !is_valid && self.policy.base.checks_stop {
            self.gate.close(
                conn,
                &format!(
                    "Stop-Sessions counts {} of {}",
                    stop.sessions,
                    text::count(started, "session")
                ),
                out,
            );
        }
    }

    fn stop(&mut self, now: Now, sockets: Vec<Handle>) {
        let refwait = self.refwait();
        for socket in sockets {
            if let Some((_, reflector)) = self.sessions.get_mut(&socket) {
                reflector.stop(now, self.policy.linger);
                self.expiries.set(socket, reflector.expiry(refwait));
            }
        }
    }

    /// Packets do not move the timer, so it may only have to be set again.
    fn expire(&mut self, now: Now, socket: Handle, out: &mut Outbox) {
        let expiry =
            self.sessions.get(&socket).and_then(|(_, reflector)| reflector.expiry(self.refwait()));
        if expiry.is_some_and(|expiry| expiry > now.instant) {
            return self.expiries.set(socket, expiry);
        }
        let Some((conn, reflector)) = self.sessions.remove(&socket) else { return };
        out.close(socket);
        out.log(format!(
            "{}: session ended after {}",
            reflector.sender,
            text::count(reflector.reflected, "packet")
        ));
        if let Some(client) =
            self.clients.get_mut(&conn).filter(|client| client.running.contains(&socket))
        {
            client.running.retain(|&running| running != socket);
            client.abandoned += 1;
            if client.running.is_empty() {
                self.gate.watch_idleness(conn, now, self.policy.watches_after_refwait);
            }
        }
    }

    fn refwait(&self) -> Option<Span> {
        (self.policy.refwait)(self.gate.setup.limits.refwait)
    }
}
