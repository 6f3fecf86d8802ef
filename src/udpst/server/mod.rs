//! The reference server: admits Setup Requests on the control port, and runs each test on a port
//! of its own.

mod admission;

use super::Edition;
use super::link::{DEFAULT_TTL, Link};
use super::policy::Policy;
use super::rates::Table;
use super::seal::Trailer;
use super::search::Search;
use super::transfer::Transfer;
use super::wire::*;
use crate::conformance::{ServerSetup, Side};
use crate::crypto;
use crate::endpoint::{Datagram, Endpoint, Event, Handle, Outbox, Port, Timers};
use crate::metrics::Window;
use crate::rate::Rate;
use crate::time::{Instant, Now};
use crate::wire::{Layout, Message, Passing, udp_overhead};
use admission::Application;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;

/// Only holders of a key add to them, and a request is valid for 10 s at most.
const REMEMBERED_REQUESTS: usize = 1 << 14;

enum Phase {
    /// Until the Activation Request, or this time.
    Admitted(Box<Link>, Instant),
    Testing(Box<Transfer>),
}

struct Connection {
    phase: Phase,
    request: Setup,
    /// The request as it came, by which a repetition is known.
    pdu: Vec<u8>,
    client: SocketAddr,
    control: Handle,
    port: u16,
    /// The time that its timer has.
    armed: Option<Instant>,
}

pub struct Server {
    setup: ServerSetup,
    policy: Rc<Policy>,
    connections: BTreeMap<Handle, Connection>,
    timers: Timers<Handle>,
    /// Where each recent authentic request first came from, by its digest.
    sources: Window<[u8; 32], IpAddr>,
    pub activity: Rc<Activity>,
}

/// What a server shows to whoever has wrapped it.
#[derive(Default)]
pub struct Activity {
    pub open: Cell<usize>,
    /// The latest request that was turned away: its code, and why in words.
    pub refusal: RefCell<Option<(Code, String)>>,
}

impl Server {
    pub fn new(setup: ServerSetup, policy: Policy) -> Self {
        Self {
            setup,
            policy: Rc::new(policy),
            connections: BTreeMap::new(),
            timers: Timers::default(),
            sources: Window::new(REMEMBERED_REQUESTS),
            activity: Rc::default(),
        }
    }

    pub fn wrapped(self) -> Box<dyn Endpoint> {
        self.policy.interposer.clone().wrap(self)
    }

    fn offered(
        &mut self,
        now: Now,
        control: Handle,
        local: SocketAddr,
        datagram: Datagram,
        out: &mut Outbox,
    ) {
        let Datagram { peer, payload: pdu, .. } = datagram;
        let own = Edition::of(self.setup.dialect);
        let edition = Edition::of_setup(&pdu).unwrap_or(own);
        if !is_unicast(peer.ip()) || !is_unicast(local.ip()) {
            return;
        } else if self.setup.limits.one_dialect && edition != own {
            return self.note_refusal(
                Code::VERSION,
                format!("{peer}: ignored a request in the dialect {}", edition.dialect().name),
                out,
            );
        } else if let Some(known) = self
            .connections
            .values_mut()
            .find(|each| each.client == peer && crypto::equal(&each.pdu, &pdu))
        {
            return known.accept(now, out);
        }
        let (policy, rng) = (Rc::clone(&self.policy), self.setup.rng.fork());
        let mut link = Link {
            edition,
            side: Side::Server,
            socket: control,
            peer,
            mode: 0,
            key_id: 0,
            keys: None,
            checksum: false,
            ttl: DEFAULT_TTL,
            tos: 0,
            policy,
            rng,
        };
        let Ok(mut application) =
            admission::authenticate(now, &pdu, &mut link, &self.setup.keys, &self.setup.modes)
        else {
            return;
        };
        if application.is_authentic
            && application.code == Code::OK
            && self.is_replayed(edition, &pdu, peer.ip())
        {
            return out.log(format!("{peer}: ignored a copy of another host's request"));
        } else if application.code == Code::OK {
            application.code = admission::judge(
                &application.request,
                edition,
                &self.setup.limits,
                self.granted(&application.request),
                self.connections.len(),
            );
        }
        match (self.policy.answer)(application.code) {
            Some(Code::OK) => {
                let socket = out.bind(local.ip(), Port::Any);
                link.socket = socket;
                let phase = Phase::Admitted(Box::new(link), now.instant + self.policy.handshake);
                self.connections.insert(
                    socket,
                    Connection {
                        phase,
                        request: application.request,
                        pdu,
                        client: peer,
                        control,
                        port: 0,
                        armed: None,
                    },
                );
                self.tend(socket, out);
            }
            Some(code) => self.refuse(now, Application { code, ..application }, &mut link, out),
            None => {}
        }
    }

    /// A digest does not cover the addresses, so a copy could name a third party as its source.
    fn is_replayed(&mut self, edition: Edition, pdu: &[u8], source: IpAddr) -> bool {
        let digest = Trailer::of(edition, Kind::Setup, pdu).digest;
        let first = self.sources.get(&digest).copied().unwrap_or(source);
        self.sources.insert(digest, first);
        first != source
    }

    /// The bandwidth that is held in the direction of a request.
    fn granted(&self, request: &Setup) -> Rate {
        let requests = self.connections.values().map(|each| &each.request);
        let alike = requests
            .filter(|each| (each.max_bandwidth ^ request.max_bandwidth) & UPSTREAM_BIT == 0);
        Rate(alike.filter_map(admission::bandwidth_of).map(|rate| rate.0).sum())
    }

    /// A stranger is told nothing, except by version 11 and by a server that has no keys. The
    /// draft has even that one keep silent (§4.2.1).
    fn refuse(&self, now: Now, application: Application, link: &mut Link, out: &mut Outbox) {
        let Application { request, code, is_authentic } = application;
        let is_told = match link.edition {
            _ if is_authentic
                || self.policy.explains.contains(&code)
                || self.setup.limits.explains_failures =>
            {
                true
            }
            Edition::V11 => true,
            Edition::Rfc => !code.is_about_keys(),
            Edition::Draft => false,
        };
        self.note_refusal(
            code,
            format!(
                "{}: refused{}: code {code}",
                link.peer,
                if is_told { "" } else { " in silence" }
            ),
            out,
        );
        let version = if code == Code::VERSION { link.edition.version() } else { request.version };
        if is_told {
            link.send(now, &cleaned(&Setup { command: RESPONSE, code, version, ..request }), out);
        }
    }

    fn note_refusal(&self, code: Code, why: String, out: &mut Outbox) {
        self.activity.refusal.replace(Some((code, why.clone())));
        out.log(why);
    }

    fn received(&mut self, now: Now, socket: Handle, datagram: &Datagram, out: &mut Outbox) {
        let Some(mut connection) = self.connections.remove(&socket) else { return };
        if let Phase::Admitted(mut link, until) = connection.phase {
            // A NAT may give the client another port towards the test port.
            let request = link
                .read::<Activation>(now, &datagram.payload)
                .ok()
                .filter(|_| datagram.peer.ip() == link.peer.ip());
            connection.phase = match request {
                None => Phase::Admitted(link, until),
                Some(request) => {
                    link.peer = datagram.peer;
                    self.activate(now, &request, &connection.request, *link, out)
                }
            };
        }
        self.connections.insert(socket, connection);
    }

    fn activate(
        &self,
        now: Now,
        request: &Activation,
        setup: &Setup,
        mut link: Link,
        out: &mut Outbox,
    ) -> Phase {
        let table = Table {
            sizes: super::rates::sizes_of(setup.modifiers),
            overhead: udp_overhead(link.peer.ip()),
        };
        let (terms, top) =
            admission::coerce(&cleaned(request), setup, &link, table, &self.setup.limits);
        // Without a key, the draft refuses in silence (§6.2.1).
        let is_discreet = link.edition == Edition::Draft
            && link.mode == 0
            && !self.setup.limits.explains_failures;
        if terms.code == Code::OK.0 || !is_discreet {
            link.send(now, &terms, out);
        }
        if terms.code != Code::OK.0 {
            return Phase::Admitted(Box::new(link), now.instant);
        }
        let direction = if terms.is_upstream() { "upstream" } else { "downstream" };
        out.log(format!(
            "{}: {direction} test for {} ({}, mode {})",
            link.peer,
            terms.duration(),
            link.edition.dialect().name,
            link.mode
        ));
        let searched = if self.policy.heeds.fixed_rate {
            terms.clone()
        } else {
            Activation { modifiers: ROW_IS_START, ..terms.clone() }
        };
        Phase::Testing(Box::new(Transfer::start(
            now,
            link,
            terms,
            table,
            Some(Search::new(&searched, top)),
            out,
        )))
    }

    /// Sets a connection's timer, or ends the connection.
    fn tend(&mut self, socket: Handle, out: &mut Outbox) {
        let Some(connection) = self.connections.get_mut(&socket) else { return };
        let due = match &connection.phase {
            Phase::Admitted(_, until) => Some(*until),
            Phase::Testing(transfer) => transfer.deadline(),
        };
        match due {
            // A timer that is too early costs one wake, which is less than moving it for each Load.
            Some(due) if connection.armed.is_some_and(|armed| armed <= due) => {}
            Some(_) => {
                connection.armed = due;
                self.timers.set(socket, due);
            }
            None => self.end(socket, out),
        }
    }

    fn end(&mut self, socket: Handle, out: &mut Outbox) {
        let Some(Connection { phase, client, .. }) = self.connections.remove(&socket) else {
            return;
        };
        out.log(match phase {
            Phase::Admitted(..) => format!("{client}: no test was activated"),
            Phase::Testing(transfer) => match transfer.outcome {
                Some(Err(why)) => format!("{client}: the test broke off: {why}"),
                _ => format!("{client}: the test is over"),
            },
        });
        self.timers.set(socket, None);
        out.close(socket);
    }

    fn wake(&mut self, now: Now, out: &mut Outbox) {
        let due: Vec<Handle> = std::iter::from_fn(|| self.timers.pop_due(now.instant)).collect();
        for socket in due {
            let Some(connection) = self.connections.get_mut(&socket) else { continue };
            connection.armed = None;
            match &mut connection.phase {
                Phase::Admitted(..) => self.end(socket, out),
                Phase::Testing(transfer) => transfer.wake(now, out),
            }
            self.tend(socket, out);
        }
    }
}

impl Connection {
    /// Sends the Setup Response, and the Null Request from the test port.
    fn accept(&mut self, now: Now, out: &mut Outbox) {
        if self.port != 0
            && let Some(link) =
                self.respond(now, Code::OK, out).filter(|link| link.edition != Edition::V11)
        {
            link.send(
                now,
                &Null {
                    id: PduId(Kind::Null.id()),
                    version: link.edition.version(),
                    command: REQUEST,
                    ..Null::default()
                },
                out,
            );
        }
    }

    fn respond(&mut self, now: Now, code: Code, out: &mut Outbox) -> Option<&mut Link> {
        let Phase::Admitted(link, _) = &mut self.phase else { return None };
        let own = std::mem::replace(&mut link.socket, self.control);
        link.send(
            now,
            &cleaned(&Setup {
                command: RESPONSE,
                code,
                test_port: self.port,
                ..self.request.clone()
            }),
            out,
        );
        link.socket = own;
        Some(link)
    }
}

/// RFC 9946 §6.
fn is_unicast(ip: IpAddr) -> bool {
    !ip.is_multicast() && ip != Ipv4Addr::BROADCAST
}

/// A message with its reserved fields zero, whatever the request held in them.
fn cleaned<M: Message>(message: &M) -> M {
    let mut passing = Passing::outgoing(Layout::FULL, message);
    passing.fill_mbz(0);
    passing.decode()
}

impl Endpoint for Server {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        let socket = event.handle();
        match (socket.and_then(|socket| self.connections.get_mut(&socket)), event) {
            (_, Event::Wake) => self.wake(now, out),
            (_, Event::Offered { socket, local, datagram, .. }) => {
                self.offered(now, socket, local, datagram, out)
            }
            (Some(Connection { phase: Phase::Testing(transfer), .. }), event) => {
                // The client repeats its request if the response was lost.
                if let Event::Received { datagram, .. } = &event
                    && id_of(&datagram.payload) != Some(LOAD_ID)
                    && datagram.peer == transfer.link.peer
                    && transfer
                        .link
                        .read::<Activation>(now, &datagram.payload)
                        .is_ok_and(|request| request.code == 0)
                {
                    transfer.link.send(now, &transfer.terms, out);
                } else {
                    transfer.handle(now, event, out);
                }
            }
            (Some(connection), Event::Bound { local, .. }) => {
                connection.port = local.port();
                connection.accept(now, out);
            }
            (Some(connection), Event::Failed { handle, cause }) => {
                out.log(format!("{}: {cause}", connection.client));
                connection.respond(now, Code::ALLOCATION, out);
                self.end(handle, out);
            }
            (Some(_), Event::Received { socket, datagram, .. }) => {
                self.received(now, socket, &datagram, out)
            }
            _ => {}
        }
        socket.into_iter().for_each(|socket| self.tend(socket, out));
        self.activity.open.set(self.connections.len());
    }

    fn deadline(&self) -> Option<Instant> {
        self.timers.deadline()
    }
}
