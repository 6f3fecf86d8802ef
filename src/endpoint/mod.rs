//! What every role is: a state machine that does no I/O, so that the simulator and real sockets
//! can both drive it.

mod crew;
mod interpose;
mod rng;
mod script;
mod timers;

pub use crew::Crew;
pub use interpose::Interposer;
pub use rng::Rng;
pub use script::{Io, Lease, Script};
pub use timers::Timers;

use crate::time::{Instant, Now, WallTime};
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

/// A role in a protocol.
///
/// A driver calls `handle` with [`Event::Wake`] first, and again whenever `deadline` has come; it
/// may also do so early. After each call it carries out the actions in the outbox, in order, and
/// only then reads the clock for the next event. It stops once `is_done`.
pub trait Endpoint {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox);

    fn deadline(&self) -> Option<Instant>;

    fn is_done(&self) -> bool {
        false
    }
}

/// Names a connection or a datagram socket. A host never uses one twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(u64);

/// A packet's number in the capture of the run, from 1.
pub type FrameNumber = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ends {
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

#[derive(Debug, Clone)]
pub struct Datagram {
    /// Where it came from, or where it is to go.
    pub peer: SocketAddr,
    pub payload: Vec<u8>,
    pub ttl: u8,
    pub tos: u8,
}

#[derive(Debug, Clone)]
pub enum Event {
    Wake,
    /// The user has ended the run. What is sent now still leaves, and no event follows.
    Interrupt,
    /// A client connected to the port that the driver listens on; `tos` is that of its SYN.
    Accepted {
        conn: Handle,
        ends: Ends,
        tos: u8,
    },
    /// Somebody connected to a port that `Listen` opened.
    Called {
        listener: Handle,
        conn: Handle,
        ends: Ends,
    },
    Connected {
        conn: Handle,
        ends: Ends,
    },
    Bound {
        socket: Handle,
        local: SocketAddr,
    },
    /// A program has ended, or has been ended for printing too much.
    Exited {
        job: Handle,
        output: Vec<u8>,
        failure: Option<String>,
    },
    /// `Connect`, `Bind`, `Listen`, `Run` or `SendTo` could not be carried out.
    Failed {
        handle: Handle,
        cause: String,
    },
    Data {
        conn: Handle,
        bytes: Vec<u8>,
        frame: FrameNumber,
    },
    /// The peer will send no more. The endpoint still has to `Close` the handle.
    Closed {
        conn: Handle,
        frame: FrameNumber,
    },
    Received {
        socket: Handle,
        datagram: Datagram,
        arrived: WallTime,
    },
    /// A datagram came to the port that the driver listens on. An answer sent on `socket` leaves
    /// from `local`. The socket is the driver's, and is not to be closed.
    Offered {
        socket: Handle,
        local: SocketAddr,
        datagram: Datagram,
        arrived: WallTime,
    },
    /// All that was sent before the `Flush` has left; `frame` is the last frame recorded.
    Flushed {
        handle: Handle,
        frame: FrameNumber,
    },
}

impl Event {
    pub fn handle(&self) -> Option<Handle> {
        match *self {
            Self::Wake | Self::Interrupt => None,
            Self::Accepted { conn, .. }
            | Self::Connected { conn, .. }
            | Self::Data { conn, .. }
            | Self::Closed { conn, .. } => Some(conn),
            Self::Bound { socket, .. }
            | Self::Received { socket, .. }
            | Self::Offered { socket, .. } => Some(socket),
            Self::Failed { handle, .. }
            | Self::Flushed { handle, .. }
            | Self::Called { listener: handle, .. }
            | Self::Exited { job: handle, .. } => Some(handle),
        }
    }
}

/// A simulated host returns the datagrams that come to this port, in place of answering pings.
pub const ECHO_PORT: u16 = 7;

/// What a server's well-known port speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    Tcp,
    Udp,
}

/// Which local port a datagram socket gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    /// Any free one of the host's test ports.
    Any,
    /// This one if it is a free test port, and otherwise any.
    Prefer(u16),
    /// Any but this one.
    Avoid(u16),
    Exactly(u16),
}

#[derive(Debug, Clone)]
pub enum Action {
    Connect {
        conn: Handle,
        /// The local address, if it matters.
        from: Option<IpAddr>,
        peer: SocketAddr,
        tos: u8,
    },
    /// Takes connections on one of the host's test ports, which `Bound` names.
    Listen {
        listener: Handle,
        ip: IpAddr,
    },
    /// Starts a program. `Close` kills it.
    Run {
        job: Handle,
        program: PathBuf,
        arguments: Vec<String>,
    },
    /// Asks a program to print its results and end.
    Interrupt {
        job: Handle,
    },
    Bind {
        socket: Handle,
        ip: IpAddr,
        port: Port,
    },
    /// Binds a test port on the address from which `peer` is reached.
    BindToward {
        socket: Handle,
        peer: SocketAddr,
    },
    /// Readies a socket for load: datagrams may pass the kernel in batches that share one arrival
    /// time, and only their first [`crate::limits::LOAD_SNAP_OCTETS`] are recorded.
    Tune {
        socket: Handle,
    },
    /// Says that only `peer` matters to a socket from now on, and how it will mark what it sends.
    /// A driver may use that to go faster.
    Pair {
        socket: Handle,
        peer: SocketAddr,
        ttl: u8,
        tos: u8,
    },
    /// `SendTo` for a control message, which a simulated path's drop list does not count.
    Signal {
        socket: Handle,
        datagram: Datagram,
    },
    SetTos {
        conn: Handle,
        tos: u8,
    },
    Send {
        conn: Handle,
        bytes: Vec<u8>,
    },
    SendTo {
        socket: Handle,
        datagram: Datagram,
    },
    Flush {
        handle: Handle,
    },
    /// Ends a connection, after what was sent has left, or gives up a socket.
    Close {
        handle: Handle,
    },
    /// A line for the operator.
    Log(String),
}

impl Action {
    pub fn handle(&self) -> Option<Handle> {
        match *self {
            Self::Connect { conn, .. } | Self::SetTos { conn, .. } | Self::Send { conn, .. } => {
                Some(conn)
            }
            Self::Bind { socket, .. }
            | Self::BindToward { socket, .. }
            | Self::Tune { socket }
            | Self::Pair { socket, .. }
            | Self::Signal { socket, .. }
            | Self::SendTo { socket, .. } => Some(socket),
            Self::Flush { handle }
            | Self::Close { handle }
            | Self::Listen { listener: handle, .. }
            | Self::Run { job: handle, .. }
            | Self::Interrupt { job: handle } => Some(handle),
            Self::Log(_) => None,
        }
    }
}

/// The actions that an endpoint has asked for, and the host's supply of handles.
#[derive(Debug, Default)]
pub struct Outbox {
    actions: VecDeque<Action>,
    handles_used: u64,
}

impl Outbox {
    /// One whose handles no other host has, so that several hosts can share a recording.
    pub fn of_host(number: usize) -> Self {
        Self { handles_used: (number as u64) << 48, ..Self::default() }
    }

    /// Lets `act` fill the outbox, and takes what it added out again.
    pub fn divert(&mut self, act: impl FnOnce(&mut Self)) -> VecDeque<Action> {
        let earlier = self.actions.len();
        act(self);
        self.actions.split_off(earlier)
    }

    pub fn new_handle(&mut self) -> Handle {
        self.handles_used += 1;
        Handle(self.handles_used)
    }

    pub fn push(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    /// The actions that wait for the driver.
    pub fn queued(&self) -> impl Iterator<Item = &Action> {
        self.actions.iter()
    }

    pub fn pop(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The next action, if `wanted` picks it.
    pub fn pop_if(&mut self, wanted: impl FnOnce(&Action) -> bool) -> Option<Action> {
        self.actions.pop_front_if(|action| wanted(action))
    }

    pub fn bind(&mut self, ip: IpAddr, port: Port) -> Handle {
        let socket = self.new_handle();
        self.push(Action::Bind { socket, ip, port });
        socket
    }

    pub fn close(&mut self, handle: Handle) {
        self.push(Action::Close { handle });
    }

    pub fn log(&mut self, line: String) {
        self.push(Action::Log(line));
    }
}

/// The earliest of some deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

impl Endpoint for Box<dyn Endpoint> {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        (**self).handle(now, event, out);
    }

    fn deadline(&self) -> Option<Instant> {
        (**self).deadline()
    }

    fn is_done(&self) -> bool {
        (**self).is_done()
    }
}

/// For an owner that has to reach an endpoint inside a wrapper.
impl<E: Endpoint> Endpoint for std::rc::Rc<std::cell::RefCell<E>> {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        self.borrow_mut().handle(now, event, out);
    }

    fn deadline(&self) -> Option<Instant> {
        self.borrow().deadline()
    }

    fn is_done(&self) -> bool {
        self.borrow().is_done()
    }
}
