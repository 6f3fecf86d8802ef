//! A simulated host: its clock, its ports, and the endpoint that runs on it.

use super::HostId;
use super::envelope::{Envelope, Kind, SEGMENT_OCTETS};
use super::path::Link;
use crate::capture::{Header, Tap};
use crate::endpoint::{
    Action, Datagram, ECHO_PORT, Endpoint, Ends, Event, Handle, Outbox, Port, Transport, earliest,
};
use crate::limits;
use crate::time::{Instant, Now, WallTime};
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
    /// What its clock showed when the world began.
    pub start: WallTime,
    listen: Option<(Transport, u16)>,
    tap: Rc<RefCell<Tap>>,
    endpoint: Option<Box<dyn Endpoint>>,
    /// When a new endpoint is owed its first wake.
    first_wake: Option<Instant>,
    outbox: Outbox,
    events: VecDeque<Event>,
    links: BTreeMap<IpAddr, (HostId, Link)>,
    /// By arrival, and then in the order taken in.
    inbox: BTreeMap<(Instant, u64), Envelope>,
    taken_in: u64,
    departures: Vec<(HostId, Envelope)>,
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
    pub fn new(
        ip: IpAddr,
        listen: Option<(Transport, u16)>,
        start: WallTime,
        tap: Rc<RefCell<Tap>>,
    ) -> Self {
        let mut host = Self {
            ip,
            clock: Instant(0),
            start,
            listen,
            tap,
            endpoint: None,
            first_wake: None,
            outbox: Outbox::default(),
            events: VecDeque::new(),
            links: BTreeMap::new(),
            inbox: BTreeMap::new(),
            taken_in: 0,
            departures: Vec::new(),
            connections: BTreeMap::new(),
            by_ends: BTreeMap::new(),
            sockets: BTreeMap::new(),
            by_port: BTreeMap::new(),
            tuned: BTreeSet::new(),
            listener: None,
            calls: BTreeMap::new(),
            ephemeral: 0,
        };
        if let Some((Transport::Udp, port)) = listen {
            let socket = host.outbox.new_handle();
            host.sockets.insert(socket, port);
            host.by_port.insert(port, socket);
            host.listener = Some(socket);
        }
        host
    }

    pub fn add_link(&mut self, destination: IpAddr, host: HostId, link: Link) {
        self.links.insert(destination, (host, link));
    }

    pub fn launch(&mut self, endpoint: Box<dyn Endpoint>, now: Instant) {
        self.clock = now;
        self.end_endpoint();
        (self.endpoint, self.first_wake) = (Some(endpoint), Some(now));
    }

    pub fn is_running(&self) -> bool {
        self.endpoint.is_some()
    }

    pub fn take_in(&mut self, bytes: &[u8]) {
        self.taken_in += 1;
        self.inbox.extend(
            Envelope::decode(bytes).map(|envelope| ((envelope.arrival, self.taken_in), envelope)),
        );
    }

    pub fn next_event(&self) -> Option<Instant> {
        let arrival = self.inbox.first_key_value().map(|(&(arrival, _), _)| arrival);
        let deadline = self.endpoint.as_ref().and_then(|endpoint| endpoint.deadline());
        earliest([self.first_wake, arrival, deadline]).map(|due| due.max(self.clock))
    }

    /// Handles all that happens before `end`, and gives the packets that left.
    pub fn work_until(&mut self, end: Instant) -> Vec<(HostId, Envelope)> {
        while let Some(due) = self.next_event().filter(|&due| due < end) {
            self.clock = due;
            let is_new = self.first_wake.take().is_some();
            match self.inbox.first_entry().filter(|entry| !is_new && entry.key().0 <= due) {
                Some(entry) => {
                    let envelope = entry.remove();
                    self.receive(envelope);
                }
                None => self.events.push_back(Event::Wake),
            }
            while let Some(event) = self.events.pop_front() {
                self.dispatch(event);
            }
        }
        std::mem::take(&mut self.departures)
    }

    fn now(&self) -> Now {
        let wall = self.start + (self.clock - Instant(0));
        Now { instant: self.clock, wall, error: super::CLOCK_ERROR }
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
        let Envelope { kind, source: peer, destination_port: port, ttl, tos, payload, .. } =
            envelope;
        let (ends, time) = (Ends { local: SocketAddr::new(self.ip, port), peer }, self.now().wall);
        let (header, tap) = (Header { time, outgoing: false, ttl, tos }, Rc::clone(&self.tap));
        let event = match (kind, self.by_ends.get(&(port, peer)).copied()) {
            (Kind::Datagram | Kind::Signal, _) => {
                let Some(&socket) = self.by_port.get(&port) else {
                    if port == ECHO_PORT && peer.port() != ECHO_PORT {
                        self.transmit(kind, ends, STREAM_TTL, tos, payload);
                    }
                    return;
                };
                let datagram = Datagram { peer, payload, ttl, tos };
                tap.borrow_mut().datagram(
                    ends.local,
                    &datagram,
                    time,
                    false,
                    self.tuned.contains(&socket),
                );
                match self.listener == Some(socket) {
                    true => Event::Offered { socket, local: ends.local, datagram, arrived: time },
                    false => Event::Received { socket, datagram, arrived: time },
                }
            }
            (Kind::Syn, None)
                if (self.listen == Some((Transport::Tcp, port))
                    || self.calls.contains_key(&port))
                    && self.is_running() =>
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
                let frame = tap.borrow_mut().data(conn, header, &payload);
                Event::Data { conn, bytes: payload, frame }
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
        if ip != self.ip {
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
        Ok(Event::Bound { socket, local: SocketAddr::new(ip, port) })
    }

    /// A packet for an address without a link goes nowhere.
    fn transmit(&mut self, kind: Kind, ends: Ends, ttl: u8, tos: u8, payload: Vec<u8>) {
        let Some((host, link)) = self.links.get_mut(&ends.peer.ip()) else { return };
        let (arrival, source, destination_port) = (self.clock, ends.local, ends.peer.port());
        let carried =
            link.carry(Envelope { kind, arrival, source, destination_port, ttl, tos, payload });
        self.departures.extend(carried.map(|envelope| (*host, envelope)));
    }
}
