//! The Server (RFC 4656 §3): answers commands, and runs each connection's senders and receivers.

mod admission;
mod store;

use super::batch::Batch;
use super::commands::{Fetched, RequestReader, SessionRequest, Stop, StopReader};
use super::policy::Policy;
use super::receiver::{Ending, Receiver};
use super::sender::Sender;
use super::wire::{FETCH_SESSION, FetchSession, REQUEST_SESSION};
use crate::conformance::ServerSetup;
use crate::endpoint::{Action, Endpoint, Event, Handle, Outbox, Port, Timers, earliest};
use crate::rate::Rate;
use crate::time::{Instant, Now};
use crate::wamp::sender::{Emitter, Padding};
use crate::wamp::server::{Gate, Turn};
use crate::wamp::wire::{
    Accept, AcceptSession, Request, START_SESSIONS, STOP_SESSIONS, StartAck, StartSessions,
};
use admission::Grant;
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
            Turn::Other(Event::Bound { socket, local }) => self.bound(now, socket, Ok(local), out),
            Turn::Other(Event::Failed { handle, cause }) => {
                self.bound(now, handle, Err(cause), out)
            }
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
        self.clients.entry(conn).and_modify(|client| client.is_busy = false);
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
                self.fetch(conn, &fetch, out);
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
        client.batch.wake(now, out);
        let end = client.batch.end().filter(|_| client.phase == Phase::Testing);
        self.timers.set(conn, earliest([client.batch.deadline(), end]));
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

    /// RFC 4656 §3.9. The results of a keyed session are not given out in open mode.
    fn fetch(&mut self, conn: Handle, fetch: &FetchSession, out: &mut Outbox) {
        let is_keyed = self.clients.get(&conn).is_some_and(|client| client.is_keyed);
        let running = self.clients.values().flat_map(|client| {
            client.batch.receivers.iter().map(|receiver| (client.is_keyed, receiver))
        });
        let found = self
            .store
            .get(fetch.sid)
            .into_iter()
            .chain(running)
            .find(|(_, receiver)| receiver.sid == fetch.sid);
        let may_serve = |receiver: &Receiver| match &receiver.ending {
            Some(Ending::Normal { .. }) => true,
            None => !fetch.is_complete() || self.policy.serves_unfinished,
            Some(Ending::Broken) => !fetch.is_complete(),
            Some(Ending::Invalid) => false,
        };
        let answer = match found
            .filter(|&(was_keyed, receiver)| (is_keyed || !was_keyed) && may_serve(receiver))
        {
            Some((_, receiver)) => receiver.results(fetch.range()),
            None => Fetched::refusal(Accept::FAILURE),
        };
        if let Some(link) = self.gate.link(conn) {
            answer.put(&mut link.channel);
        }
        self.gate.flush(conn, out);
        out.push(Action::Flush { handle: conn });
        self.clients.entry(conn).and_modify(|client| client.is_busy = true);
    }
}
