//! A simulated host: its clock, its ports, and the endpoint that runs on it.

use super::envelope::{Envelope, Kind, SEGMENT_OCTETS};
use super::interface::{Interface, Outgoing};
use super::truth::{Tag, Truth};
use super::{Clock, HostId, Machine};
use crate::capture::{Header, Tap};
use crate::endpoint::{
    Action, Datagram, ECHO_PORT, Endpoint, Ends, Event, Handle, Outbox, Port, Transport, earliest,
};
use crate::limits;
use crate::time::{Instant, Now};
use crate::wire::udp_overhead;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

const STREAM_TTL: u8 = 64;
const FIRST_EPHEMERAL_PORT: u16 = 49_152;

#[derive(Clone, Copy)]
struct Connection {
    ends: Ends,
    tos: u8,
    established: bool,
}

pub struct Host {
    pub ip: IpAddr,
    pub clock: Instant,
    calendar: Clock,
    pub interface: Interface,
    truth: Rc<RefCell<Truth>>,
    /// The test packet that is being handled, if it is no load.
    cause: Option<Tag>,
    /// When an endpoint starts or, given none, the one that runs is ended. In order.
    pub agenda: VecDeque<(Instant, Option<Box<dyn Endpoint>>)>,
    listen: Option<(Transport, u16)>,
    tap: Rc<RefCell<Tap>>,
    endpoint: Option<Box<dyn Endpoint>>,
    /// When a new endpoint is owed its first wake.
    first_wake: Option<Instant>,
    outbox: Outbox,
    events: VecDeque<Event>,
    connections: BTreeMap<Handle, Connection>,
    by_ends: BTreeMap<(u16, SocketAddr), Handle>,
    sockets: BTreeMap<Handle, u16>,
    by_port: BTreeMap<u16, Handle>,
    /// The sockets that carry load.
    tuned: BTreeSet<Handle>,
    /// The UDP socket on the `listen` port.
    listener: Option<Handle>,
    /// The TCP ports that `Listen` opened.
    calls: BTreeMap<u16, Handle>,
    ephemeral: u16,
}

impl Host {
    pub fn new(id: HostId, machine: Machine, truth: Rc<RefCell<Truth>>) -> Self {
        let Machine { ip, listen, clock: calendar, gateway, tap } = machine;
        let mut host = Self {
            ip,
            clock: Instant(0),
            calendar,
            interface: Interface::default(),
            truth,
            cause: None,
            agenda: VecDeque::new(),
            listen,
            tap,
            endpoint: None,
            first_wake: None,
            outbox: Outbox::of_host(id.0),
            events: VecDeque::new(),
            connections: BTreeMap::new(),
            by_ends: BTreeMap::new(),
            sockets: BTreeMap::new(),
            by_port: BTreeMap::new(),
            tuned: BTreeSet::new(),
            listener: None,
            calls: BTreeMap::new(),
            ephemeral: 0,
        };
        host.interface.gateway = gateway;
        if let Some((Transport::Udp, port)) = listen {
            let socket = host.outbox.new_handle();
            host.sockets.insert(socket, port);
            host.by_port.insert(port, socket);
            host.listener = Some(socket);
        }
        host
    }

    /// The address under which other hosts reach it.
    pub fn public_ip(&self) -> IpAddr {
        self.interface.gateway.as_ref().and_then(|gateway| gateway.public).unwrap_or(self.ip)
    }

    pub fn launch(&mut self, endpoint: Box<dyn Endpoint>, now: Instant) {
        self.clock = now;
        self.end_endpoint();
        (self.endpoint, self.first_wake) = (Some(endpoint), Some(now));
    }

    /// Whether an endpoint runs, or one is still to start.
    pub fn is_busy(&self) -> bool {
        self.endpoint.is_some() || self.agenda.iter().any(|(_, endpoint)| endpoint.is_some())
    }

    pub fn next_event(&self) -> Option<Instant> {
        let deadline = self.endpoint.as_ref().and_then(|endpoint| endpoint.deadline());
        let planned = self.agenda.front().map(|&(due, _)| due);
        earliest([self.first_wake, self.interface.next_arrival(), deadline, planned])
            .map(|due| due.max(self.clock))
    }

    /// Handles all that happens before `end`, and gives the packets that left.
    pub fn work_until(&mut self, end: Instant) -> Vec<(HostId, Envelope)> {
        while let Some(due) = self.next_event().filter(|&due| due < end) {
            self.clock = due;
            while let Some((_, endpoint)) = self.agenda.pop_front_if(|(at, _)| *at <= due) {
                self.end_endpoint();
                (self.endpoint, self.first_wake) = (endpoint, Some(due));
            }
            let is_new = self.first_wake.take().is_some();
            if is_new || self.interface.next_arrival().is_none_or(|arrival| arrival > due) {
                self.events.push_back(Event::Wake);
            } else if let Some(envelope) = self.interface.receive(self.listen) {
                self.receive(envelope);
            }
            while let Some(event) = self.events.pop_front() {
                self.dispatch(event);
            }
            self.cause = None;
        }
        std::mem::take(&mut self.interface.departures)
    }

    fn now(&self) -> Now {
        self.calendar.read(self.clock)
    }

    fn dispatch(&mut self, event: Event) {
        let now = self.now();
        let Some(endpoint) = &mut self.endpoint else { return };
        endpoint.handle(now, event, &mut self.outbox);
        let is_done = endpoint.is_done();
        while let Some(action) = self.outbox.pop() {
            self.act(action);
        }
        if is_done {
            self.end_endpoint();
        }
    }

    fn end_endpoint(&mut self) {
        self.endpoint = None;
        self.calls.clear();
        let open: Vec<Handle> =
            self.connections.keys().chain(self.sockets.keys()).copied().collect();
        open.into_iter().for_each(|handle| self.close(handle));
    }

    fn receive(&mut self, envelope: Envelope) {
        let Envelope {
            kind,
            source: peer,
            destination_port: port,
            ttl,
            tos,
            payload,
            tag,
            segmenting,
            ..
        } = envelope;
        let (ends, time) = (Ends { local: SocketAddr::new(self.ip, port), peer }, self.now().wall);
        let (header, tap) = (Header { time, outgoing: false, ttl, tos }, Rc::clone(&self.tap));
        let event = match (kind, self.by_ends.get(&(port, peer)).copied()) {
            (Kind::Datagram | Kind::Signal, _) => {
                let socket = self.by_port.get(&port).copied();
                let is_load = socket.is_some_and(|socket| self.tuned.contains(&socket));
                if kind == Kind::Datagram && (socket.is_some() || port == ECHO_PORT) {
                    let octets = is_load.then(|| payload.len() + udp_overhead(self.ip));
                    self.truth.borrow_mut().arrive(&tag, (self.clock, time), octets);
                    self.cause = (!is_load).then_some(tag);
                }
                let Some(socket) = socket else {
                    if port == ECHO_PORT && peer.port() != ECHO_PORT {
                        self.transmit(kind, ends, STREAM_TTL, tos, payload);
                    }
                    return;
                };
                let datagram = Datagram { peer, payload, ttl, tos };
                tap.borrow_mut().datagram(ends.local, &datagram, time, false, is_load);
                match self.listener == Some(socket) {
                    true => Event::Offered { socket, local: ends.local, datagram, arrived: time },
                    false => Event::Received { socket, datagram, arrived: time },
                }
            }
            (Kind::Syn, None)
                if (self.listen == Some((Transport::Tcp, port))
                    || self.calls.contains_key(&port))
                    && self.endpoint.is_some() =>
            {
                let conn = self.outbox.new_handle();
                tap.borrow_mut().syn(conn, ends, header);
                self.open(conn, Connection { ends, tos: 0, established: true }, Kind::SynAck);
                match self.calls.get(&port) {
                    Some(&listener) => Event::Called { listener, conn, ends },
                    None => Event::Accepted { conn, ends, tos },
                }
            }
            (Kind::Syn, _) => return self.transmit(Kind::Reset, ends, STREAM_TTL, 0, Vec::new()),
            (_, None) => return,
            (Kind::SynAck, Some(conn)) => {
                tap.borrow_mut().syn(conn, ends, header);
                self.connections.entry(conn).and_modify(|connection| connection.established = true);
                Event::Connected { conn, ends }
            }
            (Kind::Data, Some(conn)) => {
                for piece in segmenting.pieces(&payload) {
                    let frame = tap.borrow_mut().data(conn, header, piece);
                    self.dispatch(Event::Data { conn, bytes: piece.to_vec(), frame });
                    if !self.connections.contains_key(&conn) {
                        break;
                    }
                }
                return;
            }
            (Kind::Fin | Kind::Reset, Some(conn)) => {
                let frame = tap.borrow_mut().close(conn, header, kind == Kind::Reset);
                match self.connections.get(&conn).is_some_and(|connection| connection.established) {
                    true => Event::Closed { conn, frame },
                    false => Event::Failed { handle: conn, cause: "connection refused".to_owned() },
                }
            }
        };
        self.events.push_back(event);
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Connect { conn, peer, tos, .. } => {
                let ends = Ends { local: SocketAddr::new(self.ip, self.next_ephemeral()), peer };
                self.open(conn, Connection { ends, tos, established: false }, Kind::Syn);
            }
            Action::Bind { socket, ip, port } => {
                let event = self.bind(socket, ip, port);
                self.events.push_back(event.unwrap_or_else(|cause| Event::Failed {
                    handle: socket,
                    cause: cause.to_owned(),
                }));
            }
            Action::Listen { listener, ip } => {
                let local = SocketAddr::new(ip, self.next_ephemeral());
                self.calls.insert(local.port(), listener);
                self.events.push_back(Event::Bound { socket: listener, local });
            }
            Action::Run { job, .. } => self.events.push_back(Event::Failed {
                handle: job,
                cause: "the simulator runs no programs".to_owned(),
            }),
            Action::SetTos { conn, tos } => {
                self.connections.entry(conn).and_modify(|connection| connection.tos = tos);
            }
            Action::Send { conn, bytes } => {
                let Some(&Connection { ends, tos, .. }) = self.connections.get(&conn) else {
                    return;
                };
                for chunk in bytes.chunks(SEGMENT_OCTETS) {
                    self.tap.borrow_mut().data(conn, self.stream_header(tos), chunk);
                    self.transmit(Kind::Data, ends, STREAM_TTL, tos, chunk.to_vec());
                }
            }
            Action::BindToward { socket, .. } => {
                self.act(Action::Bind { socket, ip: self.ip, port: Port::Any })
            }
            Action::Tune { socket } => drop(self.tuned.insert(socket)),
            Action::Pair { .. } => {}
            Action::SendTo { socket, datagram } => self.send_to(socket, datagram, Kind::Datagram),
            Action::Signal { socket, datagram } => self.send_to(socket, datagram, Kind::Signal),
            Action::Flush { handle } => {
                self.events
                    .push_back(Event::Flushed { handle, frame: self.tap.borrow().last_frame() });
            }
            Action::Close { handle } => self.close(handle),
            Action::Log(_) | Action::Interrupt { .. } => {}
        }
    }

    fn send_to(&mut self, socket: Handle, datagram: Datagram, kind: Kind) {
        let Some(&port) = self.sockets.get(&socket) else { return };
        if datagram.payload.len() > limits::UDP_PAYLOAD_OCTETS {
            return self
                .events
                .push_back(Event::Failed { handle: socket, cause: "message too long".to_owned() });
        }
        let ends = Ends { local: SocketAddr::new(self.ip, port), peer: datagram.peer };
        self.tap.borrow_mut().datagram(
            ends.local,
            &datagram,
            self.now().wall,
            true,
            self.tuned.contains(&socket),
        );
        self.transmit(kind, ends, datagram.ttl, datagram.tos, datagram.payload);
    }

    fn stream_header(&self, tos: u8) -> Header {
        Header { time: self.now().wall, outgoing: true, ttl: STREAM_TTL, tos }
    }

    fn open(&mut self, conn: Handle, connection: Connection, kind: Kind) {
        let Connection { ends, tos, .. } = connection;
        self.connections.insert(conn, connection);
        self.by_ends.insert((ends.local.port(), ends.peer), conn);
        self.tap.borrow_mut().syn(conn, ends, self.stream_header(tos));
        self.transmit(kind, ends, STREAM_TTL, tos, Vec::new());
    }

    fn close(&mut self, handle: Handle) {
        self.tuned.remove(&handle);
        self.calls.retain(|_, listener| *listener != handle);
        if self.listener != Some(handle)
            && let Some(port) = self.sockets.remove(&handle)
        {
            self.by_port.remove(&port);
        }
        if let Some(Connection { ends, tos, .. }) = self.connections.remove(&handle) {
            self.by_ends.remove(&(ends.local.port(), ends.peer));
            self.tap.borrow_mut().close(handle, self.stream_header(tos), false);
            self.transmit(Kind::Fin, ends, STREAM_TTL, tos, Vec::new());
        }
    }

    fn next_ephemeral(&mut self) -> u16 {
        self.ephemeral = self.ephemeral.wrapping_add(1);
        FIRST_EPHEMERAL_PORT | self.ephemeral
    }

    fn bind(&mut self, socket: Handle, ip: IpAddr, choice: Port) -> Result<Event, &'static str> {
        if ip != self.ip && !ip.is_unspecified() {
            return Err("the host does not have that address");
        }
        let port = match choice {
            Port::Prefer(port) | Port::Exactly(port)
                if port != 0 && !self.by_port.contains_key(&port) =>
            {
                port
            }
            Port::Exactly(_) => return Err("the port is in use"),
            _ => (FIRST_EPHEMERAL_PORT..=u16::MAX)
                .find_map(|_| {
                    let port = self.next_ephemeral();
                    (!self.by_port.contains_key(&port) && choice != Port::Avoid(port))
                        .then_some(port)
                })
                .ok_or("no port is free")?,
        };
        self.sockets.insert(socket, port);
        self.by_port.insert(port, socket);
        Ok(Event::Bound { socket, local: SocketAddr::new(self.ip, port) })
    }

    fn transmit(&mut self, kind: Kind, ends: Ends, ttl: u8, tos: u8, payload: Vec<u8>) {
        let tag = match kind {
            Kind::Datagram => {
                let time = (self.clock, self.now().wall);
                self.truth.borrow_mut().depart((ends.local, ends.peer), time, self.cause.take())
            }
            _ => Tag::default(),
        };
        self.interface.transmit(self.clock, Outgoing { kind, ends, ttl, tos, tag, payload });
    }
}
