//! Stands between a scripted endpoint and its driver. It stops the endpoint's time during a wait,
//! holds back what the endpoint sends before its step is due, and carries out the steps that are no
//! message of the endpoint's.

use super::progress::Progress;
use super::{Awaited, Carrier, Step};
use crate::endpoint::{Action, Datagram, Endpoint, Event, Handle, Outbox, earliest};
use crate::limits;
use crate::time::{Instant, Now, Span};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

pub struct Director {
    inner: Box<dyn Endpoint>,
    progress: Rc<RefCell<Progress>>,
    starts_at_once: bool,
    /// What the endpoint has not been told yet.
    untold: VecDeque<Event>,
    /// Each with the step that has to be due before it is carried out.
    held: Vec<(usize, Action)>,
    /// How long the endpoint has stood still, and since when it does.
    lost_time: Span,
    still_since: Option<Instant>,
    connection: Option<Handle>,
    /// The socket, and a datagram without payload.
    flow: Option<(Handle, Datagram)>,
    latest: Option<Carrier>,
    is_closed_by_peer: bool,
}

impl Director {
    pub(super) fn new(
        inner: Box<dyn Endpoint>,
        progress: Rc<RefCell<Progress>>,
        starts_at_once: bool,
    ) -> Self {
        Self {
            inner,
            progress,
            starts_at_once,
            untold: VecDeque::new(),
            held: Vec::new(),
            lost_time: Span::ZERO,
            still_since: None,
            connection: None,
            flow: None,
            latest: None,
            is_closed_by_peer: false,
        }
    }

    fn use_flow(&mut self, socket: Handle, &Datagram { peer, ttl, tos, .. }: &Datagram) {
        self.flow = Some((socket, Datagram { peer, ttl, tos, payload: Vec::new() }));
        self.latest = Some(Carrier::Test);
    }

    /// Judges what the peer has done by the step that is due.
    fn watch(&mut self, event: &Event) {
        let (heard, frame) = match *event {
            Event::Accepted { conn, .. } | Event::Connected { conn, .. } => {
                (self.connection, self.latest) = (Some(conn), Some(Carrier::Control));
                (None, None)
            }
            Event::Data { ref bytes, frame, .. } => {
                (Some(format!("{} octets of control data", bytes.len())), Some(frame))
            }
            Event::Closed { frame, .. } => (Some("a close".to_owned()), Some(frame)),
            Event::Received { socket, ref datagram, .. }
            | Event::Offered { socket, ref datagram, .. } => {
                if self.flow.is_none() {
                    self.use_flow(socket, &Datagram { ttl: u8::MAX, tos: 0, ..datagram.clone() });
                }
                (Some(format!("a datagram of {} octets", datagram.payload.len())), None)
            }
            _ => (None, None),
        };
        let is_close = matches!(event, Event::Closed { .. });
        self.is_closed_by_peer |= is_close;
        let mut progress = self.progress.borrow_mut();
        progress.frame = frame;
        match (progress.due(), heard) {
            (Some(Step::Silence(_)), Some(heard)) => {
                let actual = heard + &progress.when();
                progress.fail(actual);
            }
            (Some(Step::Expect(Awaited::Anything, _)), Some(heard)) if !is_close => {
                progress.arrive(&heard)
            }
            _ => {}
        }
        if progress.since.is_none() && (self.starts_at_once || self.latest.is_some()) {
            progress.since = Some(progress.now.instant);
        }
    }

    /// Carries out or ends the step that is due, if that can be done now. Returns whether it was.
    fn perform(&mut self, now: Now, out: &mut Outbox) -> bool {
        let mut progress = self.progress.borrow_mut();
        let is_up = progress.deadline().is_some_and(|deadline| deadline <= now.instant);
        match progress.due() {
            Some(Step::Wait(_) | Step::Silence(_)) if is_up => {}
            Some(Step::Raw(octets, carrier)) => {
                match (carrier.or(self.latest), self.connection, &self.flow) {
                    (Some(Carrier::Control), Some(conn), _) => {
                        out.push(Action::Send { conn, bytes: octets.clone() })
                    }
                    (Some(Carrier::Test), _, Some((socket, blank))) => {
                        out.push(Action::Signal {
                            socket: *socket,
                            datagram: Datagram { payload: octets.clone(), ..blank.clone() },
                        });
                    }
                    _ => return false,
                }
            }
            Some(Step::Close) => {
                let Some(conn) = self.connection.take() else { return false };
                out.close(conn);
                self.untold.push_back(Event::Closed { conn, frame: 0 });
            }
            Some(Step::Expect(Awaited::Close, _)) if self.is_closed_by_peer => {
                self.is_closed_by_peer = false;
                progress.arrive("a close");
                return true;
            }
            Some(Step::Expect(awaited, _)) => {
                // Only the endpoint can read a message.
                let is_unread = matches!(awaited, Awaited::Message(_)) && self.inner.is_done();
                let cause = match (self.is_closed_by_peer, is_unread) {
                    _ if !is_up && !is_unread => return false,
                    (true, _) => ", and the peer closed the connection",
                    (_, true) => " before our client had ended",
                    _ => "",
                };
                let actual = progress.shortfall() + cause;
                progress.fail(actual);
                return true;
            }
            _ => return false,
        }
        progress.pass("done".to_owned());
        true
    }

    /// Gives the endpoint one event, and holds what it does.
    fn tell(&mut self, now: Now, event: Event, out: &mut Outbox) {
        let own_time = Now { instant: now.instant + -self.lost_time, ..now };
        let actions = out.divert(|out| self.inner.handle(own_time, event, out));
        let shared = Rc::clone(&self.progress);
        let mut progress = shared.borrow_mut();
        let step = progress.sending.take().unwrap_or(progress.after_interludes(progress.cursor));
        // The peer is to be heard out before we hang up.
        let needs_peer = |step: &Step| {
            !matches!(step, Step::Send(..) | Step::Wait(_) | Step::Expect(Awaited::Message(_), _))
        };
        let last_word = progress.steps.iter().rposition(needs_peer).map_or(0, |index| index + 1);
        let mut truncate = progress.truncate.take().map(usize::from);
        for mut action in actions {
            match &mut action {
                Action::Send { conn, bytes } => {
                    truncate.take().into_iter().for_each(|len| bytes.truncate(len));
                    (self.connection, self.latest) = (Some(*conn), Some(Carrier::Control));
                }
                Action::SendTo { socket, datagram } | Action::Signal { socket, datagram } => {
                    truncate.take().into_iter().for_each(|len| datagram.payload.truncate(len));
                    self.use_flow(*socket, datagram);
                }
                Action::Flush { .. } => {}
                Action::Close { .. } => {
                    self.held.push((step.max(last_word), action));
                    continue;
                }
                _ => {
                    out.push(action);
                    continue;
                }
            }
            self.held.push((step, action));
        }
    }
}

impl Endpoint for Director {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        self.progress.borrow_mut().now = now;
        if matches!(event, Event::Interrupt) {
            self.held.drain(..).for_each(|(_, action)| out.push(action));
            return self.inner.handle(
                Now { instant: now.instant + -self.lost_time, ..now },
                event,
                out,
            );
        }
        self.watch(&event);
        let is_spare = match event {
            Event::Wake => !self.untold.is_empty(),
            Event::Received { .. } | Event::Offered { .. } | Event::Data { .. } => {
                self.untold.len() >= limits::SCRIPT_BACKLOG_EVENTS
            }
            _ => false,
        };
        self.untold.extend((!is_spare).then_some(event));
        loop {
            let cursor = self.progress.borrow().cursor;
            self.held
                .extract_if(.., |(step, _)| *step <= cursor)
                .for_each(|(_, action)| out.push(action));
            let is_still =
                matches!(self.progress.borrow().due(), Some(Step::Wait(_) | Step::Silence(_)));
            if is_still {
                self.still_since.get_or_insert(now.instant);
            } else if let Some(since) = self.still_since.take() {
                self.lost_time = self.lost_time + (now.instant - since);
            }
            let awaits_endpoint = matches!(self.progress.borrow().due(), Some(Step::Expect(..)))
                && !self.untold.is_empty();
            if !awaits_endpoint && self.perform(now, out) {
                continue;
            }
            match self.untold.pop_front_if(|_| !is_still) {
                Some(_) if self.inner.is_done() => {}
                Some(event) => self.tell(now, event, out),
                None => return,
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let own =
            self.inner.deadline().filter(|_| self.still_since.is_none() && !self.inner.is_done());
        earliest([own.map(|deadline| deadline + self.lost_time), self.progress.borrow().deadline()])
    }

    fn is_done(&self) -> bool {
        self.inner.is_done() && self.progress.borrow().deadline().is_none()
    }
}
