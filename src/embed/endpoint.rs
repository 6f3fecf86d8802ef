//! The public face of an endpoint, and its adapter to the simulator's own.

use crate::endpoint::{self as inner, Action, Outbox, Port};
use crate::time::{Instant, Now, Span, WallTime};
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

/// A server, reflector, client or sender, as a state machine.
pub trait Endpoint {
    /// Called for each event, at first with [`Event::Start`].
    fn handle(&mut self, event: Event, context: &mut Context<'_>);
}

/// Names a TCP connection or a UDP socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(inner::Handle);

/// A UDP datagram, with the fields of its IP header that the protocols care about.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Datagram {
    /// Where it came from, or where it is to go.
    pub peer: SocketAddr,
    /// What follows the UDP header.
    pub payload: Vec<u8>,
    /// The TTL or Hop Limit.
    pub ttl: u8,
    /// The TOS or Traffic Class octet.
    pub tos: u8,
}

impl Datagram {
    /// With a TTL of 255 and a TOS of 0.
    pub fn new(peer: SocketAddr, payload: Vec<u8>) -> Self {
        Self { peer, payload, ttl: u8::MAX, tos: 0 }
    }
}

/// What happens to an endpoint.
#[derive(Debug, Clone)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's text describes its fields")]
pub enum Event {
    /// The endpoint has been started.
    Start,
    /// The time of [`Context::wake_after`] has come.
    Timer,
    /// A client has connected to the well-known port, with this TOS in its SYN.
    #[non_exhaustive]
    Accepted { connection: Handle, local: SocketAddr, peer: SocketAddr, tos: u8 },
    /// [`Context::connect`] has succeeded.
    #[non_exhaustive]
    Connected { connection: Handle, local: SocketAddr },
    /// Octets have come on a connection, in pieces of any size.
    #[non_exhaustive]
    Data { connection: Handle, octets: Vec<u8> },
    /// The peer will send no more. The endpoint still has to close the connection.
    #[non_exhaustive]
    Closed { connection: Handle },
    /// [`Context::bind`] has succeeded.
    #[non_exhaustive]
    Bound { socket: Handle, local: SocketAddr },
    /// A datagram has come to a socket of the endpoint's, or to the well-known port.
    #[non_exhaustive]
    Datagram { socket: Handle, datagram: Datagram },
    /// Connecting, binding or sending has failed.
    #[non_exhaustive]
    Failed { handle: Handle, cause: String },
}

/// An endpoint's clock and sockets.
pub struct Context<'a> {
    now: Now,
    out: &'a mut Outbox,
    timer: &'a mut Option<Instant>,
}

impl Context<'_> {
    /// The host's calendar clock. Handling an event takes no time.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + (self.now.wall - WallTime(0)).to_std()
    }

    /// Sets the endpoint's one timer, in place of any earlier setting.
    pub fn wake_after(&mut self, delay: Duration) {
        *self.timer =
            Some(self.now.instant + Span::nanos(delay.as_nanos().try_into().unwrap_or(i64::MAX)));
    }

    /// Opens a TCP connection.
    pub fn connect(&mut self, peer: SocketAddr) -> Handle {
        let conn = self.out.new_handle();
        self.out.push(Action::Connect { conn, from: None, peer, tos: 0 });
        Handle(conn)
    }

    /// Sends octets on a connection.
    pub fn send(&mut self, Handle(conn): Handle, octets: &[u8]) {
        self.out.push(Action::Send { conn, bytes: octets.to_vec() });
    }

    /// Sets the TOS of what a connection sends from now on.
    pub fn set_tos(&mut self, Handle(conn): Handle, tos: u8) {
        self.out.push(Action::SetTos { conn, tos });
    }

    /// Opens a UDP socket on this port of the host's address, or with 0 on any.
    pub fn bind(&mut self, port: u16) -> Handle {
        let port = if port == 0 { Port::Any } else { Port::Exactly(port) };
        Handle(self.out.bind(std::net::Ipv4Addr::UNSPECIFIED.into(), port))
    }

    /// Sends a datagram.
    pub fn send_to(
        &mut self,
        Handle(socket): Handle,
        Datagram { peer, payload, ttl, tos }: Datagram,
    ) {
        self.out
            .push(Action::SendTo { socket, datagram: inner::Datagram { peer, payload, ttl, tos } });
    }

    /// Ends a connection, or gives up a socket.
    pub fn close(&mut self, Handle(handle): Handle) {
        self.out.close(handle);
    }
}

pub(super) struct Adapter<E> {
    endpoint: E,
    has_started: bool,
    timer: Option<Instant>,
}

impl<E: Endpoint + 'static> Adapter<E> {
    pub fn boxed(endpoint: E) -> Box<dyn inner::Endpoint> {
        Box::new(Self { endpoint, has_started: false, timer: None })
    }
}

impl<E: Endpoint> inner::Endpoint for Adapter<E> {
    fn handle(&mut self, now: Now, event: inner::Event, out: &mut Outbox) {
        use inner::Event as Own;
        let event = match event {
            Own::Wake if !std::mem::replace(&mut self.has_started, true) => Event::Start,
            Own::Wake if self.timer.take_if(|due| *due <= now.instant).is_some() => Event::Timer,
            Own::Accepted { conn, ends, tos } => Event::Accepted {
                connection: Handle(conn),
                local: ends.local,
                peer: ends.peer,
                tos,
            },
            Own::Connected { conn, ends } => {
                Event::Connected { connection: Handle(conn), local: ends.local }
            }
            Own::Data { conn, bytes, .. } => {
                Event::Data { connection: Handle(conn), octets: bytes }
            }
            Own::Closed { conn, .. } => Event::Closed { connection: Handle(conn) },
            Own::Bound { socket, local } => Event::Bound { socket: Handle(socket), local },
            Own::Received { socket, datagram, .. } | Own::Offered { socket, datagram, .. } => {
                let inner::Datagram { peer, payload, ttl, tos } = datagram;
                Event::Datagram {
                    socket: Handle(socket),
                    datagram: Datagram { peer, payload, ttl, tos },
                }
            }
            Own::Failed { handle, cause } => Event::Failed { handle: Handle(handle), cause },
            Own::Wake
            | Own::Interrupt
            | Own::Called { .. }
            | Own::Exited { .. }
            | Own::Flushed { .. } => return,
        };
        self.endpoint.handle(event, &mut Context { now, out, timer: &mut self.timer });
    }

    fn deadline(&self) -> Option<Instant> {
        self.timer
    }
}
