//! The Server (RFC 5357 §3): answers commands, and keeps a reflector for each session.

use super::extensions::{self, Batch, START_N, STOP_N, Shape};
use super::policy::Policy;
use super::reflector::Reflector;
use super::wire::REQUEST_TW_SESSION;
use crate::conformance::ServerSetup;
use crate::conformance::{Extension, Mode};
use crate::endpoint::{Action, Datagram, Endpoint, Event, Handle, Outbox, Port, Timers, earliest};
use crate::time::{Instant, Now, Span};
use crate::wamp::server::{Gate, Turn};
use crate::wamp::wire::Sid;
use crate::wamp::wire::{
    Accept, AcceptSession, Request, START_SESSIONS, STOP_SESSIONS, StartAck, StartSessions,
    StopSessions,
};
use crate::{limits, text};
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// From here on, speed counts for more than recording the datagrams of strangers.
const LONG_SESSION_PACKETS: u64 = 1_024;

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
                if let Some(reflector) = reflector
                    && let Some(datagram) = reflector.reflect(now, &datagram, arrived, &self.policy)
                {
                    if reflector.reflected == LONG_SESSION_PACKETS {
                        let Datagram { peer, ttl, tos, .. } = datagram;
                        out.push(Action::Pair { socket, peer, ttl, tos });
                    }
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
        let link = self.gate.link(conn)?;
        let (channel, is_individual) =
            (&mut link.channel, Extension::IndividualControl.is_in(link.features));
        match channel.next_command()? {
            REQUEST_TW_SESSION => {
                let request: Request = channel.take()?;
                self.request(now, conn, request, out);
            }
            START_N | STOP_N if is_individual => {
                let (batch, sids) = Batch::take(channel)?;
                self.batch(now, conn, &batch, sids, out);
            }
            START_SESSIONS if !is_individual => {
                channel.take::<StartSessions>()?;
                channel.put(&StartAck::default());
                let all = std::mem::take(&mut self.clients.entry(conn).or_default().requested);
                self.start(now, conn, all);
            }
            STOP_SESSIONS if !is_individual => {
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
        let (features, mode) =
            self.gate.link(conn).map_or((0, Mode::Open), |link| (link.features, link.mode));
        let shape = Shape::new(features, mode.protects_test(), request);
        let room = (request.padding as usize + shape.sender_zeros()).saturating_sub(shape.growth());
        if shape.reflected > room.min((request.padding as usize).saturating_sub(1)) {
            return unsupported("the padding is too short for what is to be reflected");
        } else if request.conf_sender != 0 || request.conf_receiver != 0 {
            return unsupported("Conf-Sender or Conf-Receiver is set");
        } else if request.type_p.dscp().is_none() {
            return unsupported("Type-P is not a DSCP");
        } else if request.padding as usize > limits::UDP_PAYLOAD_OCTETS {
            return unsupported("the padding would not fit in a datagram");
        } else if !shape.has(Extension::IndividualControl)
            && self.clients.get(&conn).is_some_and(|client| !client.running.is_empty())
        {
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
                let features = self.gate.link(conn).map_or(0, |link| link.features);
                let mut answer =
                    AcceptSession { port: local.port(), sid, ..AcceptSession::default() };
                if Extension::ReflectOctets.is_in(features) {
                    let [octets, length] = extensions::asked(&request);
                    extensions::grant(
                        &mut answer,
                        [octets, if length >= 2 { local.port() } else { 0 }],
                    );
                }
                let reflector = Reflector::new(
                    &request,
                    (sid, features),
                    sender,
                    self.gate.protections(conn, sid),
                    self.gate.setup.zero_padding,
                );
                self.sessions.insert(socket, (conn, reflector));
                client.requested.push(socket);
                self.gate.put(conn, &answer);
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

    /// RFC 5938. The SIDs that cannot be started or stopped get an acknowledgement of their own.
    fn batch(&mut self, now: Now, conn: Handle, batch: &Batch, sids: Vec<Sid>, out: &mut Outbox) {
        if sids.is_empty() || sids.len() != batch.sessions as usize {
            return self.gate.close(
                conn,
                &format!("a command for {} sessions", batch.sessions),
                out,
            );
        }
        let (client, is_start) = (self.clients.entry(conn).or_default(), batch.command == START_N);
        let sid_of =
            |socket: &Handle| self.sessions.get(socket).map(|(_, reflector)| reflector.sid);
        let (named, pool) = (
            std::collections::BTreeSet::from_iter(sids),
            if is_start { &mut client.requested } else { &mut client.running },
        );
        let is_named = |socket: &mut Handle| {
            !self.policy.heeds_sids || sid_of(socket).is_some_and(|sid| named.contains(&sid))
        };
        let sockets: Vec<Handle> = pool.extract_if(.., is_named).collect();
        let found: std::collections::BTreeSet<Sid> = sockets.iter().filter_map(sid_of).collect();
        let (done, unknown): (Vec<Sid>, Vec<Sid>) =
            named.iter().partition(|sid| found.contains(sid));
        if is_start {
            self.start(now, conn, sockets);
        } else {
            let is_idle = client.running.is_empty();
            self.stop(now, sockets);
            self.gate.watch_idleness(conn, now, is_idle);
        }
        for (accept, sids) in [(Accept::OK, done), (Accept::FAILURE, unknown)] {
            if let Some(link) = self.gate.link(conn).filter(|_| !sids.is_empty()) {
                Batch::put(&mut link.channel, batch.command + 1, accept, &sids);
            }
        }
    }

    fn start(&mut self, now: Now, conn: Handle, sockets: Vec<Handle>) {
        let refwait = self.refwait();
        let client = self.clients.entry(conn).or_default();
        for socket in sockets {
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
