//! The Server (RFC 4656 §3): answers commands, and runs each connection's senders and receivers.

mod admission;
mod fetch;
mod pacer;
mod store;

use super::batch::Batch;
use super::commands::{RequestReader, SessionRequest, Stop, StopReader, Unsent};
use super::policy::Policy;
use super::receiver::Receiver;
use super::sender::Sender;
use super::wire::{FETCH_SESSION, FetchSession, REQUEST_SESSION};
use crate::conformance::ServerSetup;
use crate::endpoint::{Endpoint, Event, Handle, Outbox, Port, Timers, earliest};
use crate::rate::Rate;
use crate::time::{Instant, Now};
use crate::wamp::sender::{Emitter, Padding};
use crate::wamp::server::{Gate, Turn};
use crate::wamp::wire::{
    Accept, AcceptSession, Request, START_SESSIONS, STOP_SESSIONS, StartAck, StartSessions,
};
use admission::Grant;
use pacer::{Pacer, Ticket};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use store::Store;

#[derive(Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Idle,
    Testing,
    /// We have sent Stop-Sessions, and await the client's.
    Stopping,
}

#[derive(Default)]
struct Client {
    phase: Phase,
    batch: Batch,
    /// What its sessions have been granted.
    bandwidth: Rate,
    is_keyed: bool,
    request: RequestReader,
    /// The request that is being read has been refused already.
    is_refused: bool,
    stop: StopReader,
    /// Later commands wait while a socket is being bound, or results are being sent.
    is_busy: bool,
    /// The rest of the answer to its Fetch-Session.
    unsent: Option<Unsent>,
    /// For the test packet that is due.
    ticket: Option<Ticket>,
}

struct Binding {
    conn: Handle,
    request: SessionRequest,
    grant: Grant,
}

pub struct Server {
    gate: Gate,
    policy: Policy,
    clients: BTreeMap<Handle, Client>,
    bindings: BTreeMap<Handle, Binding>,
    /// The connection of each test socket.
    owners: BTreeMap<Handle, Handle>,
    timers: Timers<Handle>,
    store: Store,
    /// For open clients, and for keyed ones.
    pacers: [Pacer; 2],
}

impl Endpoint for Server {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        match self.gate.handle(now, event, out) {
            Turn::Readable(conn) => self.serve(now, conn, out),
            Turn::Other(Event::Received { socket, datagram, arrived }) => {
                if let Some(client) =
                    self.owners.get(&socket).and_then(|conn| self.clients.get_mut(conn))
                {
                    client.batch.receive(now, socket, &datagram, arrived, &self.policy.base.tamper);
                }
            }
            Turn::Bound(socket, local) => self.bound(now, socket, local, out),
            Turn::Other(Event::Flushed { handle, .. }) => self.resume(now, handle, out),
            Turn::Other(_) | Turn::Handled => {}
        }
        // One at a time, so that each packet gets a fresh reading of the clock.
        if let Some(conn) = self.timers.pop_due(now.instant) {
            self.work(now, conn, out);
        }
        while let Some(conn) = self.gate.pop_gone() {
            self.end_batch(now, conn, None, out);
            self.clients.remove(&conn);
            self.store.orphan(conn, now.instant + self.gate.setup.limits.retain);
        }
        self.store.expire(now.instant);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.gate.deadline(), self.timers.deadline(), self.store.deadline()])
    }
}

impl Server {
    pub fn endpoint(setup: ServerSetup, policy: Policy) -> Box<dyn Endpoint> {
        let rate = if policy.limits_bandwidth { setup.limits.bandwidth } else { Rate(u64::MAX) };
        let (gate, interposer) =
            (Gate::new(setup, policy.base.clone()), policy.base.interposer.clone());
        let (clients, bindings, owners) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        interposer.wrap(Self {
            gate,
            policy,
            clients,
            bindings,
            owners,
            timers: Timers::default(),
            store: Store::default(),
            pacers: [rate; 2].map(Pacer::new),
        })
    }

    fn serve(&mut self, now: Now, conn: Handle, out: &mut Outbox) {
        while self.command(now, conn, out).is_some() {
            let is_testing =
                self.clients.get(&conn).is_some_and(|client| client.phase == Phase::Testing);
            self.gate.watch_idleness(conn, now, !is_testing);
        }
        self.gate.flush(conn, out);
    }

    fn resume(&mut self, now: Now, conn: Handle, out: &mut Outbox) {
        match self.clients.get_mut(&conn) {
            Some(Client { unsent: Some(_), .. }) => return self.send_records(now, conn, out),
            Some(client) => client.is_busy = false,
            None => {}
        }
        self.serve(now, conn, out);
    }

    /// Carries out the next command, if it has come whole.
    fn command(&mut self, now: Now, conn: Handle, out: &mut Outbox) -> Option<()> {
        let link = self.gate.link(conn)?;
        let (channel, client) = (&mut link.channel, self.clients.entry(conn).or_default());
        client.is_keyed = link.mode.needs_key();
        let number = match client {
            Client { is_busy: true, .. } => return None,
            _ if client.request.head.is_some() => REQUEST_SESSION,
            _ if client.stop.has_begun() => STOP_SESSIONS,
            _ => channel.next_command()?,
        };
        match (number, client.phase == Phase::Idle) {
            (REQUEST_SESSION, true) => return self.read_request(now, conn, out),
            (START_SESSIONS, true) => {
                channel.take::<StartSessions>()?;
                channel.put(&StartAck::default());
                client.batch.start(now, self.policy.stop_after);
                client.phase = Phase::Testing;
                self.timers.set(conn, Some(now.instant));
            }
            (FETCH_SESSION, true) => {
                let fetch: FetchSession = channel.take()?;
                self.fetch(now, conn, &fetch, out);
            }
            (STOP_SESSIONS, false) => match client.stop.advance(channel)? {
                Ok(stop) => self.stop(now, conn, &stop, out),
                Err(error) => {
                    self.gate.close(conn, &format!("its Stop-Sessions is too long: {error}"), out)
                }
            },
            _ => self.gate.close(conn, &format!("unexpected command {number}"), out),
        }
        Some(())
    }

    fn read_request(&mut self, now: Now, conn: Handle, out: &mut Outbox) -> Option<()> {
        let client = self.clients.get_mut(&conn)?;
        let request = client.request.advance(&mut self.gate.link(conn)?.channel);
        let slots =
            request.as_ref().map(|whole| &whole.head).or(client.request.head.as_ref())?.slots;
        // Without waiting for the slots, which are read and dropped.
        if slots as usize > self.gate.setup.limits.slots
            && !std::mem::replace(&mut client.is_refused, true)
        {
            self.gate.refuse(conn, Accept::PERMANENT_LIMIT, "too many schedule slots", out);
        }
        let request = request?;
        if !std::mem::take(&mut client.is_refused) {
            match self.admit(now, conn, &request) {
                Ok(grant) => {
                    // On one host, the client may not have bound its own port yet.
                    let socket = out.bind(grant.local, Port::Avoid(grant.peer.port()));
                    let client = self.clients.get_mut(&conn)?;
                    (client.is_busy, client.bandwidth) =
                        (true, Rate(client.bandwidth.0 + grant.bandwidth.0));
                    self.store.reserve(socket, client.is_keyed, grant.records);
                    self.bindings.insert(socket, Binding { conn, request, grant });
                }
                Err((accept, why)) => self.gate.refuse(conn, accept, why, out),
            }
        }
        Some(())
    }

    fn bound(
        &mut self,
        now: Now,
        socket: Handle,
        local: Result<SocketAddr, String>,
        out: &mut Outbox,
    ) {
        let Some(Binding { conn, mut request, grant }) = self.bindings.remove(&socket) else {
            return;
        };
        let (local, client) = match (local, self.clients.get_mut(&conn)) {
            (Ok(local), Some(client)) => (local, client),
            (local, client) => {
                client.into_iter().for_each(|client| client.bandwidth.0 -= grant.bandwidth.0);
                self.store.release(socket);
                self.gate.refuse_unbound(
                    conn,
                    Some(grant.local),
                    &local.err().unwrap_or_default(),
                    out,
                );
                out.close(socket);
                return self.resume(now, conn, out);
            }
        };
        let sid = if grant.sends { request.head.sid } else { self.gate.new_sid(local.ip(), now) };
        let protections = self.gate.protections(conn, sid);
        if grant.sends {
            let emitter = Emitter {
                socket,
                destination: grant.peer,
                protection: protections.send,
                tamper: self.policy.base.tamper.clone(),
                padding: Padding::new(self.gate.setup.zero_padding, &mut self.gate.setup.rng),
                padding_len: request.head.padding as usize,
                ttl: 255,
                tos: request.head.type_p.dscp().unwrap_or_default().tos(),
            };
            client.batch.senders.extend(Sender::new(
                sid,
                &request,
                emitter,
                self.gate.edition,
                self.policy.sender,
            ));
        } else {
            request.head = Request { sid, receiver_port: local.port(), ..request.head };
            client.batch.receivers.extend(Receiver::new(
                socket,
                request,
                grant.peer.ip(),
                protections.receive,
                self.policy.receiver,
            ));
        }
        self.owners.insert(socket, conn);
        self.gate.put(conn, &AcceptSession { port: local.port(), sid, ..AcceptSession::default() });
        out.log(format!(
            "{}: session {sid} {} {local}",
            grant.peer,
            if grant.sends { "sends from" } else { "receives at" }
        ));
        self.resume(now, conn, out);
    }

    /// Does what is due in a connection's sessions.
    fn work(&mut self, now: Now, conn: Handle, out: &mut Outbox) {
        let Some(client) = self.clients.get_mut(&conn) else { return };
        let pacer = &mut self.pacers[usize::from(client.is_keyed)];
        if let Some(bits) = client.batch.bits_due(now.instant) {
            client.ticket.get_or_insert_with(|| pacer.book(now.instant, bits));
        }
        if client.ticket.take_if(|ticket| ticket.at <= now.instant).is_some() {
            client.batch.send(now, out);
        }
        client.batch.declare_losses(now);
        let next_send = client.ticket.map(|ticket| ticket.at).or(client.batch.next_send());
        let end = client.batch.end().filter(|_| client.phase == Phase::Testing);
        self.timers.set(conn, earliest([next_send, client.batch.next_loss(), end]));
        if end.is_some_and(|end| end <= now.instant) {
            self.send_stop(conn);
            self.gate.watch_idleness(conn, now, true);
            self.gate.flush(conn, out);
        }
    }

    fn send_stop(&mut self, conn: Handle) {
        if let Some((client, link)) = self.clients.get_mut(&conn).zip(self.gate.link(conn))
            && std::mem::replace(&mut client.phase, Phase::Stopping) == Phase::Testing
        {
            client.batch.stop().put(&mut link.channel);
        }
    }

    fn stop(&mut self, now: Now, conn: Handle, stop: &Stop, out: &mut Outbox) {
        let is_valid =
            self.clients.get(&conn).is_some_and(|client| client.batch.is_accounted_for(stop));
        if is_valid || !self.policy.base.checks_stop {
            self.send_stop(conn);
        } else {
            self.gate.close(conn, "its Stop-Sessions does not account for its sessions", out);
        }
        self.end_batch(now, conn, Some(stop), out);
    }

    fn end_batch(&mut self, now: Now, conn: Handle, stop: Option<&Stop>, out: &mut Outbox) {
        let Some(client) = self.clients.get_mut(&conn) else { return };
        let (mut batch, was_started) =
            (std::mem::take(&mut client.batch), std::mem::take(&mut client.phase) != Phase::Idle);
        client.bandwidth = Rate(0);
        if let Some(ticket) = client.ticket.take() {
            self.pacers[usize::from(client.is_keyed)].cancel(ticket);
        }
        self.timers.set(conn, None);
        batch.finish(now, stop);
        for socket in batch.sockets() {
            self.owners.remove(&socket);
            self.store.release(socket);
            out.close(socket);
        }
        for receiver in batch.receivers.into_iter().filter(|_| was_started) {
            self.store.keep(conn, client.is_keyed, receiver);
        }
    }
}
