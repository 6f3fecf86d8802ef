//! The driver for real sockets: one thread, on tokio's reactor.

mod clock;
mod datagrams;
mod impaired;
mod jobs;
mod linux;
mod ready;
mod sockets;
mod strain;
mod stream;
#[cfg(test)]
mod tests;

pub use clock::wall_time;
pub use impaired::Impairment;
pub use jobs::find_program;
pub use linux::clock_error;
pub use sockets::SocketOptions;
pub use strain::Strain;

use crate::capture::{Header, Tap};
use crate::endpoint::{Action, Endpoint, Ends, Event, Handle, Outbox, Port, Transport, earliest};
use crate::time::{Instant, Now, Span};
use clock::Clock;
use datagrams::{DatagramSocket, UdpListener};
use jobs::Job;
use linux::batch;
use ready::{ReadyQueue, Watched};
use socket2::Socket;
use sockets::{SocketFactory, describe};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};
use stream::{Progress, Stream};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Packets taken from one socket before the others, and the timer, get a turn.
const BATCH: usize = 32;
/// A turn serves all of them, so that no wait times out while its answer lies unread.
const READY_SOCKETS: usize = 1 << 17;
/// How often a run's `abandon` is asked, and a listener without descriptors tries again.
const HOUSEKEEPING: Span = Span::millis(100);
/// The most that is read from one connection in one turn.
const STREAM_READ_OCTETS: usize = 1 << 16;
/// What recordings show for the TTL of TCP segments, which a socket does not tell.
const STREAM_TTL: u8 = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ended {
    Done,
    /// By SIGINT or SIGTERM.
    Interrupted,
    Abandoned,
}

enum Open {
    Stream(Stream),
    Datagrams(DatagramSocket),
    Listener(Watched),
    Job(Job),
}

pub struct Host {
    pub tap: Tap,
    /// Takes the endpoint's lines for the operator.
    pub log: Box<dyn FnMut(&str)>,
    /// Whether it spends the last moments before a deadline awake, to meet it exactly.
    pub is_punctual: bool,
    strain: Strain,
    factory: SocketFactory,
    clock: Clock,
    ready: ReadyQueue,
    listener: Option<(Handle, Watched)>,
    udp_listener: UdpListener,
    open: BTreeMap<Handle, Open>,
    /// Housekeeping asks whether they have ended.
    mute_jobs: Vec<Handle>,
    outbox: Outbox,
    events: VecDeque<Event>,
    buffer: Vec<u8>,
    /// Connections accepted, or datagrams offered, in this run.
    accepted: u64,
    signals: [Signal; 2],
    /// Last, so that the sockets are dropped before their reactor.
    runtime: Rc<Runtime>,
}

impl Host {
    pub fn new(options: SocketOptions, tap: Tap) -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = Rc::new(builder.enable_io().max_io_events_per_tick(READY_SOCKETS).build()?);
        let _context = runtime.enter();
        linux::raise_descriptor_limit();
        Ok(Self {
            tap,
            log: Box::new(|_| {}),
            is_punctual: false,
            strain: Strain::default(),
            factory: SocketFactory::new(options),
            clock: Clock::new()?,
            ready: ReadyQueue::default(),
            listener: None,
            udp_listener: UdpListener::default(),
            open: BTreeMap::new(),
            mute_jobs: Vec::new(),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            buffer: vec![0; batch::TRAINS * batch::TRAIN_OCTETS],
            accepted: 0,
            signals: [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?],
            runtime: Rc::clone(&runtime),
        })
    }

    /// Listens for every endpoint that is run from now on. Gives the address bound.
    pub fn listen(
        &mut self,
        transport: Transport,
        address: SocketAddr,
    ) -> Result<SocketAddr, String> {
        let runtime = Rc::clone(&self.runtime);
        let _context = runtime.enter();
        if transport == Transport::Udp {
            return self.listen_udp(address).map_err(describe);
        }
        let handle = self.outbox.new_handle();
        let (socket, bound) = self.factory.listen(address).map_err(describe)?;
        self.listener = Some((handle, self.ready.watch(handle, socket).map_err(describe)?));
        Ok(bound)
    }

    /// Runs an endpoint, and then closes what it left open. `abandon` is asked now and then, and
    /// is told how many connections have been accepted.
    pub fn run(
        &mut self,
        endpoint: &mut dyn Endpoint,
        mut abandon: impl FnMut(u64) -> bool,
    ) -> Ended {
        let runtime = Rc::clone(&self.runtime);
        let _context = runtime.enter();
        let mut housekeeping = self.clock.instant();
        (self.accepted, self.strain) = (0, Strain::since(housekeeping));
        self.dispatch(endpoint, Event::Wake);
        self.udp_listener.again();
        let turns = std::future::poll_fn(|context| {
            if self.signals.iter_mut().any(|signal| signal.poll_recv(context).is_ready()) {
                return Poll::Ready(Ended::Interrupted);
            }
            let began = self.clock.instant();
            if began >= housekeeping {
                self.strain.stall = self.strain.stall.max(began - housekeeping);
                housekeeping = began + HOUSEKEEPING;
                self.accept(endpoint);
                std::mem::take(&mut self.mute_jobs)
                    .into_iter()
                    .for_each(|job| self.serve_job(endpoint, job));
                if abandon(self.accepted) {
                    return Poll::Ready(Ended::Abandoned);
                }
            }
            let outcome = self.turn(endpoint, context, housekeeping);
            self.strain.note_turn(began, self.clock.instant());
            outcome
        });
        // tokio would allow a turn 128 reads, and the oldest sockets would use them up every time.
        let ended = runtime.block_on(tokio::task::coop::unconstrained(turns));
        if ended == Ended::Interrupted {
            self.dispatch(endpoint, Event::Interrupt);
        }
        let (now, open) = (self.clock.now(), self.open.keys().copied().collect::<Vec<Handle>>());
        open.into_iter().for_each(|handle| self.close(now, handle));
        self.open.clear();
        self.events.clear();
        ended
    }

    fn turn(
        &mut self,
        endpoint: &mut dyn Endpoint,
        context: &mut Context<'_>,
        housekeeping: Instant,
    ) -> Poll<Ended> {
        for handle in self.ready.take(context) {
            match self.open.get(&handle) {
                Some(Open::Stream(_)) => self.serve_stream(endpoint, handle),
                Some(Open::Datagrams(..)) => self.serve_datagrams(endpoint, handle),
                Some(Open::Listener(_)) => self.take_call(endpoint, handle),
                Some(Open::Job(_)) => self.serve_job(endpoint, handle),
                None if self.listener.as_ref().is_some_and(|(own, _)| *own == handle) => {
                    self.accept(endpoint)
                }
                None => self.serve_udp_listener(endpoint, handle),
            }
        }
        let lead = if self.is_punctual { clock::WAKING } else { Span::ZERO };
        if let Some(deadline) =
            endpoint.deadline().filter(|&deadline| deadline <= self.clock.instant() + lead)
        {
            self.clock.spin_until(deadline);
            self.dispatch(endpoint, Event::Wake);
        }
        if endpoint.is_done() {
            return Poll::Ready(Ended::Done);
        }
        self.clock.wake_at(
            earliest([endpoint.deadline().map(|deadline| deadline + -lead), Some(housekeeping)])
                .unwrap_or(housekeeping),
            context,
        );
        Poll::Pending
    }

    fn dispatch(&mut self, endpoint: &mut dyn Endpoint, event: Event) {
        let now = self.clock.now();
        self.dispatch_at(endpoint, now, event);
    }

    fn dispatch_at(&mut self, endpoint: &mut dyn Endpoint, mut now: Now, mut event: Event) {
        loop {
            endpoint.handle(now, event, &mut self.outbox);
            while let Some(action) = self.outbox.pop() {
                let handle = action.handle();
                let binds = matches!(action, Action::Bind { .. } | Action::BindToward { .. });
                if let (Err(error), Some(handle)) = (self.act(now, action), handle) {
                    let (is_ours, cause) = (binds || sockets::is_shortage(&error), describe(error));
                    if is_ours {
                        self.strain.shortage = Some(cause.clone());
                    }
                    self.events.push_back(Event::Failed { handle, cause });
                }
            }
            let Some(next) = self.events.pop_front() else { return };
            (now, event) = (self.clock.now(), next);
        }
    }

    fn accept(&mut self, endpoint: &mut dyn Endpoint) {
        for _ in 0..BATCH {
            let Some((_, listener)) = self.listener.as_ref().filter(|_| !endpoint.is_done()) else {
                return;
            };
            // After an error, such as having no descriptor left, housekeeping tries again.
            let Some(Ok((socket, _))) = listener.read(Socket::accept) else { return };
            let Ok((conn, ends, tos)) = self.admit(socket) else { continue };
            self.accepted += 1;
            self.dispatch(endpoint, Event::Accepted { conn, ends, tos });
        }
        if let Some((_, listener)) = &self.listener {
            listener.again();
        }
    }

    fn admit(&mut self, socket: Socket) -> io::Result<(Handle, Ends, u8)> {
        let (conn, tos) = (self.outbox.new_handle(), linux::syn_tos(&socket).unwrap_or(0));
        let ends = self.factory.adopt(&socket)?;
        self.open
            .insert(conn, Open::Stream(Stream::accepted(self.ready.watch_stream(conn, socket)?)));
        self.record_handshake(conn, ends, false, tos);
        Ok((conn, ends, tos))
    }

    fn take_call(&mut self, endpoint: &mut dyn Endpoint, listener: Handle) {
        let Some(Open::Listener(watched)) = self.open.get(&listener) else { return };
        let Some(Ok((socket, _))) = watched.read(Socket::accept) else { return };
        watched.again();
        if let Ok((conn, ends, _)) = self.admit(socket) {
            self.dispatch(endpoint, Event::Called { listener, conn, ends });
        }
    }

    fn serve_job(&mut self, endpoint: &mut dyn Endpoint, handle: Handle) {
        let Some(Open::Job(job)) = self.open.get_mut(&handle) else { return };
        match job.advance(handle, &mut self.buffer[..STREAM_READ_OCTETS]) {
            Some(event) => {
                self.open.remove(&handle);
                self.dispatch(endpoint, event);
            }
            None if job.is_mute() => self.mute_jobs.push(handle),
            None => {}
        }
    }

    fn record_handshake(&mut self, conn: Handle, ends: Ends, outgoing: bool, tos: u8) {
        let now = self.clock.now();
        self.tap.syn(conn, ends, Header { tos, ..stream_header(now, outgoing) });
        self.tap.syn(conn, ends, stream_header(now, !outgoing));
    }

    fn serve_stream(&mut self, endpoint: &mut dyn Endpoint, conn: Handle) {
        while let Some(Open::Stream(stream)) = self.open.get_mut(&conn) {
            let Some(progress) = stream.advance(&mut self.buffer[..STREAM_READ_OCTETS]) else {
                return;
            };
            let header = stream_header(self.clock.now(), false);
            let event = match progress {
                Progress::Connected { tos } => match self.factory.adopt(stream.socket()) {
                    Ok(ends) => {
                        self.record_handshake(conn, ends, true, tos);
                        Event::Connected { conn, ends }
                    }
                    Err(error) => Event::Failed { handle: conn, cause: describe(error) },
                },
                Progress::Refused(error) => Event::Failed { handle: conn, cause: describe(error) },
                Progress::Flushed => Event::Flushed { handle: conn, frame: self.tap.last_frame() },
                Progress::Closed { reset } => {
                    Event::Closed { conn, frame: self.tap.close(conn, header, reset) }
                }
                Progress::Gone => return drop(self.open.remove(&conn)),
                Progress::Data(len) => {
                    let bytes = self.buffer[..len].to_vec();
                    let frame = self.tap.data(conn, header, &bytes);
                    // The other sockets get a turn before more of this is read.
                    return self.dispatch(endpoint, Event::Data { conn, bytes, frame });
                }
            };
            self.dispatch(endpoint, event);
        }
    }

    fn act(&mut self, now: Now, action: Action) -> io::Result<()> {
        match (action.handle().and_then(|handle| self.open.get_mut(&handle)), action) {
            (_, Action::Connect { conn, from, peer, tos }) => {
                let watched =
                    self.ready.watch_stream(conn, self.factory.connect(from, peer, tos)?)?;
                self.open.insert(conn, Open::Stream(Stream::connecting(watched, tos)));
            }
            (_, Action::Listen { listener, ip }) => {
                let (socket, local) = self.factory.listen_on_test_port(ip)?;
                self.open.insert(listener, Open::Listener(self.ready.watch(listener, socket)?));
                self.events.push_back(Event::Bound { socket: listener, local });
            }
            (_, Action::Run { job, program, arguments }) => {
                self.open
                    .insert(job, Open::Job(Job::start(job, program, &arguments, &self.ready)?));
            }
            (Some(Open::Job(job)), Action::Interrupt { .. }) => {
                job.signal(nix::sys::signal::SIGINT)
            }
            (_, Action::Bind { socket, ip, port }) => self.bind(socket, ip, port)?,
            (_, Action::BindToward { socket, peer }) => {
                let ip = self.factory.source_toward(peer)?;
                self.bind(socket, ip, Port::Any)?;
            }
            (Some(Open::Datagrams(socket)), Action::Tune { .. }) => {
                socket.tune(!self.factory.options.no_batching)
            }
            (Some(Open::Datagrams(socket)), Action::Pair { peer, ttl, tos, .. }) => {
                socket.pair((peer, ttl, tos), self.factory.scoped(peer))
            }
            (Some(Open::Stream(stream)), Action::SetTos { tos, .. }) => {
                sockets::set_tos(stream.socket(), tos)
            }
            (Some(Open::Stream(stream)), Action::Send { conn, bytes }) => {
                stream.send(&bytes);
                self.tap.data(conn, stream_header(now, true), &bytes);
            }
            (Some(Open::Stream(stream)), Action::Flush { .. }) if stream.is_backed_up() => {
                stream.tell_when_flushed()
            }
            (_, Action::Flush { handle }) => {
                self.events.push_back(Event::Flushed { handle, frame: self.tap.last_frame() });
            }
            (_, Action::SendTo { socket, datagram } | Action::Signal { socket, datagram }) => {
                self.send_to(now, socket, datagram)?
            }
            (_, Action::Close { handle }) => self.close(now, handle),
            (_, Action::Log(line)) => (self.log)(&line),
            (
                _,
                Action::SetTos { .. }
                | Action::Send { .. }
                | Action::Tune { .. }
                | Action::Pair { .. }
                | Action::Interrupt { .. },
            ) => {}
        }
        Ok(())
    }

    /// Of the last run.
    pub fn take_strain(&mut self) -> Strain {
        std::mem::take(&mut self.strain)
    }

    fn close(&mut self, now: Now, handle: Handle) {
        if let Some(Open::Datagrams(socket)) = self.open.get(&handle) {
            self.strain.drops += socket.drops();
        }
        if let Some(Open::Stream(stream)) = self.open.get_mut(&handle) {
            self.tap.close(handle, stream_header(now, true), false);
            if stream.close(&mut self.buffer) {
                return;
            }
        }
        self.open.remove(&handle);
    }
}

fn stream_header(now: Now, outgoing: bool) -> Header {
    Header { time: now.wall, outgoing, ttl: STREAM_TTL, tos: 0 }
}
