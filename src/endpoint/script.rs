//! Endpoints written as straight-line code. The compiler turns an `async` block into the state
//! machine; no runtime is involved, and it is polled once for each event.

use super::{Action, Endpoint, Ends, Event, FrameNumber, Handle, Outbox, Port, earliest};
use crate::limits;
use crate::time::{Instant, Now, Span};
use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

#[derive(Default)]
struct Shared {
    now: Now,
    out: Outbox,
    inbox: VecDeque<Event>,
    /// Connections whose peer sent so much unasked that the rest was cut off.
    flooded: BTreeSet<Handle>,
    deadline: Option<Instant>,
    is_interrupted: bool,
}

impl Shared {
    fn queue(&mut self, event: Event) {
        let full = self.inbox.len() >= limits::SCRIPT_BACKLOG_EVENTS;
        match event {
            Event::Wake => {}
            Event::Received { .. } | Event::Offered { .. } | Event::Failed { .. } if full => {}
            Event::Accepted { conn, .. } | Event::Called { conn, .. } if full => {
                self.out.close(conn)
            }
            Event::Data { conn, frame, .. } if full || self.flooded.contains(&conn) => {
                if self.flooded.insert(conn) {
                    self.inbox.push_back(Event::Closed { conn, frame });
                }
            }
            _ => self.inbox.push_back(event),
        }
    }
}

pub struct Script {
    io: Io,
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
}

impl Script {
    /// The endpoint, and the place where its result will be once it is done.
    pub fn new<F: Future + 'static>(
        body: impl FnOnce(Io) -> F,
    ) -> (Self, Rc<RefCell<Option<F::Output>>>) {
        let io = Io(Rc::default());
        let (result, future) = (Rc::new(RefCell::new(None)), body(io.clone()));
        let slot = Rc::clone(&result);
        let future = async move {
            slot.replace(Some(future.await));
        };
        (Self { io, future: Some(Box::pin(future)) }, result)
    }
}

impl Endpoint for Script {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        let Some(future) = &mut self.future else { return };
        {
            let mut shared = self.io.0.borrow_mut();
            std::mem::swap(&mut shared.out, out);
            shared.now = now;
            shared.deadline = None;
            shared.is_interrupted = matches!(event, Event::Interrupt);
            shared.queue(event);
        }
        let is_ready = future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        if is_ready || self.io.is_interrupted() {
            self.future = None;
        }
        std::mem::swap(&mut self.io.0.borrow_mut().out, out);
    }

    fn deadline(&self) -> Option<Instant> {
        self.io.0.borrow().deadline
    }

    fn is_done(&self) -> bool {
        self.future.is_none()
    }
}

/// A script's view of its host. Events wait, in order, until the script asks for them.
#[derive(Clone)]
pub struct Io(Rc<RefCell<Shared>>);

/// A connection or socket that closes when dropped.
pub struct Lease {
    io: Io,
    pub handle: Handle,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut shared = self.io.0.borrow_mut();
        shared.inbox.retain(|event| event.handle() != Some(self.handle));
        shared.out.close(self.handle);
    }
}

impl Io {
    pub fn now(&self) -> Now {
        self.0.borrow().now
    }

    /// Whether the script is being dropped halfway. What it holds may then tell the peer to stop.
    pub fn is_interrupted(&self) -> bool {
        self.0.borrow().is_interrupted
    }

    pub fn after(&self, span: Span) -> Instant {
        self.now().instant + span
    }

    pub fn with_outbox<T>(&self, act: impl FnOnce(&mut Outbox) -> T) -> T {
        act(&mut self.0.borrow_mut().out)
    }

    /// Takes the first event that `wanted` picks, waiting for one no longer than `until`.
    pub async fn next(&self, until: Instant, wanted: impl Fn(&Event) -> bool) -> Option<Event> {
        std::future::poll_fn(|_| {
            let mut shared = self.0.borrow_mut();
            if let Some(index) = shared.inbox.iter().position(&wanted) {
                Poll::Ready(shared.inbox.remove(index))
            } else if shared.now.instant >= until {
                Poll::Ready(None)
            } else {
                shared.deadline = earliest([shared.deadline, Some(until)]);
                Poll::Pending
            }
        })
        .await
    }

    pub async fn next_on(&self, handle: Handle, until: Instant) -> Option<Event> {
        self.next(until, |event| event.handle() == Some(handle)).await
    }

    /// Lets the driver carry out what was sent, and read the clock again.
    pub async fn tick(&self) {
        let mut has_waited = false;
        std::future::poll_fn(|_| {
            if std::mem::replace(&mut has_waited, true) {
                return Poll::Ready(());
            }
            self.nudge();
            Poll::Pending
        })
        .await;
    }

    pub async fn sleep(&self, span: Span) {
        self.next(self.after(span), |_| false).await;
    }

    /// Waits for a time that another part of the script may change, after which that part has to `nudge`.
    pub async fn reach(&self, time: impl Fn() -> Instant) {
        std::future::poll_fn(|_| {
            let (until, mut shared) = (time(), self.0.borrow_mut());
            if shared.now.instant >= until {
                return Poll::Ready(());
            }
            shared.deadline = earliest([shared.deadline, Some(until)]);
            Poll::Pending
        })
        .await;
    }

    /// Has the script polled again at once.
    pub fn nudge(&self) {
        let mut shared = self.0.borrow_mut();
        shared.deadline = Some(shared.now.instant);
    }

    /// Lets what was sent leave, and gives the number of its last frame.
    pub async fn flush(&self, handle: Handle, patience: Span) -> FrameNumber {
        self.with_outbox(|out| out.push(Action::Flush { handle }));
        let flushed =
            |event: &Event| matches!(*event, Event::Flushed { handle: h, .. } if h == handle);
        match self.next(self.after(patience), flushed).await {
            Some(Event::Flushed { frame, .. }) => frame,
            _ => 0,
        }
    }

    pub fn lease(&self, handle: Handle) -> Lease {
        Lease { io: self.clone(), handle }
    }

    pub async fn connect(
        &self,
        peer: SocketAddr,
        tos: u8,
        patience: Span,
    ) -> Result<(Lease, Ends), String> {
        self.connect_from(None, peer, tos, patience).await
    }

    pub async fn connect_from(
        &self,
        from: Option<IpAddr>,
        peer: SocketAddr,
        tos: u8,
        patience: Span,
    ) -> Result<(Lease, Ends), String> {
        let conn = self.with_outbox(Outbox::new_handle);
        let lease = self.lease(conn);
        self.with_outbox(|out| out.push(Action::Connect { conn, from, peer, tos }));
        match self.next_on(conn, self.after(patience)).await {
            Some(Event::Connected { ends, .. }) => Ok((lease, ends)),
            Some(Event::Failed { cause, .. }) => Err(cause),
            _ => Err(format!("no answer in {patience}")),
        }
    }

    pub async fn bind(&self, ip: IpAddr, port: Port) -> Result<(Lease, SocketAddr), String> {
        self.bound(self.with_outbox(|out| out.bind(ip, port))).await
    }

    pub async fn bind_toward(&self, peer: SocketAddr) -> Result<(Lease, SocketAddr), String> {
        let socket = self.with_outbox(Outbox::new_handle);
        self.with_outbox(|out| out.push(Action::BindToward { socket, peer }));
        self.bound(socket).await
    }

    pub async fn listen(&self, ip: IpAddr) -> Result<(Lease, SocketAddr), String> {
        let listener = self.with_outbox(Outbox::new_handle);
        self.with_outbox(|out| out.push(Action::Listen { listener, ip }));
        self.bound(listener).await
    }

    async fn bound(&self, handle: Handle) -> Result<(Lease, SocketAddr), String> {
        let lease = self.lease(handle);
        match self.next_on(lease.handle, Instant(i64::MAX)).await {
            Some(Event::Bound { local, .. }) => Ok((lease, local)),
            Some(Event::Failed { cause, .. }) => Err(cause),
            _ => Err("the driver did not answer".to_owned()),
        }
    }

    /// Runs another endpoint on this host until `enough` says so, which gives true, or `until`.
    pub async fn drive(
        &self,
        endpoint: &mut dyn Endpoint,
        until: Instant,
        enough: impl Fn() -> bool,
    ) -> bool {
        while !enough() {
            if self.now().instant >= until {
                return false;
            }
            let wake = endpoint.deadline().map_or(until, |deadline| deadline.min(until));
            let event = self.next(wake, |_| true).await.unwrap_or(Event::Wake);
            let now = self.now();
            self.with_outbox(|out| endpoint.handle(now, event, out));
        }
        true
    }
}
