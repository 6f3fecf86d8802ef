//! Puts a modelled path between an endpoint and the real sockets. The recording is made on the
//! endpoint's side of it, so that the observer sees what the endpoint does.

use super::{Ended, Host, stream_header};
use crate::capture::{Header, Tap};
use crate::conformance::Side;
use crate::endpoint::{Action, Datagram, Endpoint, Event, Handle, Outbox, Rng, earliest};
use crate::path::{Link, Passage, Route, Segmenting};
use crate::time::{Instant, Now, Span};
use crate::{limits, text};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

/// After this much silence, what happened to a flow is logged and its count starts anew.
const FLOW_QUIET: Span = Span::secs(5);
/// What holding something costs besides its octets.
const HELD_OVERHEAD: usize = 200;

pub struct Impairment {
    /// Forward and reverse.
    pub routes: [Route; 2],
    /// The side that we play.
    pub side: Side,
    pub seed: u64,
    pub is_signal: fn(&[u8]) -> bool,
    /// Whether a drop list counts the packets of each flow, and not those of the direction.
    pub counts_each_flow: bool,
}

impl Host {
    /// As [`Self::run`].
    pub fn run_impaired(
        &mut self,
        inner: Box<dyn Endpoint>,
        impairment: Impairment,
        abandon: impl FnMut(u64) -> bool,
    ) -> Ended {
        let Impairment { routes: [forward, reverse], side, seed, is_signal, counts_each_flow } =
            impairment;
        let [forward, reverse] = [(forward, "forward"), (reverse, "reverse")]
            .map(|(route, name)| Link::new(route, Rng::simulated(seed, name)));
        let mut impaired = Impaired {
            inner,
            tap: std::mem::take(&mut self.tap),
            links: if side == Side::Client { [forward, reverse] } else { [reverse, forward] },
            is_signal,
            counts_each_flow,
            counts: [0; 2],
            flows: BTreeMap::new(),
            next_review: None,
            held: BTreeMap::new(),
            serial: 0,
            held_octets: 0,
            last_sent: BTreeMap::new(),
            locals: BTreeMap::new(),
            connections: BTreeMap::new(),
            tuned: BTreeSet::new(),
        };
        let ended = self.run(&mut impaired, abandon);
        impaired.flows.iter().for_each(|(name, flow)| (self.log)(&flow.describe(name)));
        let now = self.clock.now();
        for conn in impaired.connections.into_keys() {
            impaired.tap.close(conn, stream_header(now, true), false);
        }
        self.tap = impaired.tap;
        ended
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Out,
    In,
}

enum Held {
    Out(Action),
    In(Event),
}

/// What the path has done to the test packets of one peer's port.
#[derive(Default)]
struct Flow {
    offered: u64,
    lost: u64,
    duplicated: u64,
    corrupted: u64,
    delays: Option<[Span; 2]>,
    last: Instant,
}

type FlowName = (Way, SocketAddr, Handle);

impl Flow {
    fn count(&mut self, now: Instant, passage: Option<&Passage>) {
        (self.offered, self.last) = (self.offered + 1, now);
        let Some(passage) = passage else { return self.lost += 1 };
        self.duplicated += u64::from(passage.is_duplicated);
        self.corrupted += u64::from(passage.is_damaged);
        let delay = passage.arrival - now;
        let [least, most] = self.delays.unwrap_or([delay; 2]);
        self.delays = Some([least.min(delay), most.max(delay)]);
    }

    fn describe(&self, (way, peer, _): &FlowName) -> String {
        let Self { lost, duplicated, corrupted, .. } = self;
        let delays = self
            .delays
            .map_or(String::new(), |[least, most]| format!(", and delayed by {least} to {most}"));
        format!(
            "{peer}: of {} {} it, the path lost {lost}, duplicated {duplicated} and corrupted {corrupted}{delays}",
            text::count(self.offered, "test packet"),
            if *way == Way::In { "from" } else { "to" }
        )
    }
}

struct Impaired {
    inner: Box<dyn Endpoint>,
    tap: Tap,
    /// By `Way`, as are the counts of test packets.
    links: [Link; 2],
    counts: [u64; 2],
    is_signal: fn(&[u8]) -> bool,
    counts_each_flow: bool,
    flows: BTreeMap<FlowName, Flow>,
    next_review: Option<Instant>,
    /// By when each is due, with its size.
    held: BTreeMap<(Instant, u64), (Held, Segmenting, usize)>,
    serial: u64,
    held_octets: usize,
    /// A handle is closed only after what it has sent.
    last_sent: BTreeMap<Handle, Instant>,
    locals: BTreeMap<Handle, SocketAddr>,
    /// With the TOS of their SYN.
    connections: BTreeMap<Handle, u8>,
    tuned: BTreeSet<Handle>,
}

impl Impaired {
    fn hold(&mut self, due: Instant, held: Held, segmenting: Segmenting, octets: usize) {
        if let Held::Out(
            Action::Send { conn: handle, .. } | Action::SendTo { socket: handle, .. },
        ) = held
        {
            self.last_sent.entry(handle).and_modify(|last| *last = due.max(*last)).or_insert(due);
        }
        (self.serial, self.held_octets) =
            (self.serial + 1, self.held_octets + octets + HELD_OVERHEAD);
        self.held.insert((due, self.serial), (held, segmenting, octets));
    }

    fn segment(&mut self, now: Instant, way: Way, held: Held, octets: usize) {
        if let Some((due, _, segmenting)) = self.links[way as usize].segment(now, u8::MAX) {
            self.hold(due, held, segmenting, octets);
        }
    }

    /// `wrap` is given each copy, with its delay.
    fn datagram(
        &mut self,
        now: Instant,
        name: FlowName,
        datagram: Datagram,
        wrap: impl Fn(Datagram, Span) -> Held,
    ) {
        let (way, is_test) = (name.0 as usize, !(self.is_signal)(&datagram.payload));
        let has_room =
            self.flows.len() < limits::TRACKED_SESSIONS || self.flows.contains_key(&name);
        let flow = (is_test && has_room).then(|| self.flows.entry(name).or_default());
        let number = flow
            .as_ref()
            .map(|flow| if self.counts_each_flow { flow.offered } else { self.counts[way] });
        self.counts[way] += u64::from(is_test);
        let passage = self.links[way]
            .datagram(now, number, datagram)
            .filter(|_| self.held_octets < limits::IMPAIRED_OCTETS);
        if let Some(flow) = flow {
            flow.count(now, passage.as_ref());
            self.next_review.get_or_insert(now + FLOW_QUIET);
        }
        let Some(Passage { arrival, datagram, is_duplicated, .. }) = passage else { return };
        let octets = datagram.payload.len();
        for copy in std::iter::repeat_n(datagram, 1 + usize::from(is_duplicated)) {
            self.hold(arrival, wrap(copy, arrival - now), Segmenting::default(), octets);
        }
    }

    /// Puts an event on the path, or gives it back if it has crossed none.
    fn take_in(&mut self, now: Now, event: Event) -> Option<Event> {
        match event {
            Event::Received { socket, datagram, arrived } => {
                self.datagram(
                    now.instant,
                    (Way::In, datagram.peer, socket),
                    datagram,
                    |datagram, delay| {
                        Held::In(Event::Received { socket, datagram, arrived: arrived + delay })
                    },
                );
            }
            Event::Offered { socket, local, datagram, arrived } => {
                self.datagram(
                    now.instant,
                    (Way::In, datagram.peer, socket),
                    datagram,
                    |datagram, delay| {
                        Held::In(Event::Offered {
                            socket,
                            local,
                            datagram,
                            arrived: arrived + delay,
                        })
                    },
                );
            }
            // A stream cannot lose a piece, so one that floods the path is ended.
            Event::Data { conn, frame, .. } if self.held_octets >= limits::IMPAIRED_OCTETS => {
                return self
                    .connections
                    .contains_key(&conn)
                    .then_some(Event::Closed { conn, frame });
            }
            Event::Data { ref bytes, .. } => {
                let octets = bytes.len();
                self.segment(now.instant, Way::In, Held::In(event), octets);
            }
            Event::Accepted { .. }
            | Event::Called { .. }
            | Event::Connected { .. }
            | Event::Closed { .. } => {
                self.segment(now.instant, Way::In, Held::In(event), 0);
            }
            other => return Some(other),
        }
        None
    }

    fn tell(&mut self, now: Now, mut event: Event, out: &mut Outbox) {
        let incoming = stream_header(now, false);
        match &mut event {
            Event::Accepted { conn, ends, .. }
            | Event::Called { conn, ends, .. }
            | Event::Connected { conn, ends } => {
                let tos = self.connections.insert(*conn, 0);
                let first = Header { outgoing: tos.is_some(), tos: tos.unwrap_or(0), ..incoming };
                self.tap.syn(*conn, *ends, first);
                self.tap.syn(*conn, *ends, Header { outgoing: tos.is_none(), ..incoming });
            }
            Event::Data { conn, .. } | Event::Closed { conn, .. }
                if !self.connections.contains_key(conn) =>
            {
                return;
            }
            Event::Data { conn, bytes, frame } => *frame = self.tap.data(*conn, incoming, bytes),
            Event::Closed { conn, frame } => *frame = self.tap.close(*conn, incoming, false),
            Event::Bound { socket, local } => drop(self.locals.insert(*socket, *local)),
            Event::Offered { socket, local, datagram, arrived } => {
                self.locals.insert(*socket, *local);
                self.tap.datagram(*local, datagram, *arrived, false, false);
            }
            Event::Received { socket, datagram, arrived } => {
                let Some(&local) = self.locals.get(socket) else { return };
                self.tap.datagram(local, datagram, *arrived, false, self.tuned.contains(socket));
            }
            Event::Flushed { frame, .. } => *frame = self.tap.last_frame(),
            Event::Wake | Event::Interrupt | Event::Exited { .. } | Event::Failed { .. } => {}
        }
        if !self.inner.is_done() {
            for action in out.divert(|out| self.inner.handle(now, event, out)) {
                self.send(now, action, out);
            }
        }
    }

    fn send(&mut self, now: Now, action: Action, out: &mut Outbox) {
        match action {
            Action::Send { conn, ref bytes } => {
                let octets = bytes.len();
                self.tap.data(conn, stream_header(now, true), bytes);
                self.segment(now.instant, Way::Out, Held::Out(action), octets);
            }
            Action::SendTo { socket, datagram } | Action::Signal { socket, datagram } => {
                let Some(&local) = self.locals.get(&socket) else { return };
                self.tap.datagram(local, &datagram, now.wall, true, self.tuned.contains(&socket));
                self.datagram(
                    now.instant,
                    (Way::Out, datagram.peer, socket),
                    datagram,
                    |datagram, _| Held::Out(Action::SendTo { socket, datagram }),
                );
            }
            Action::Flush { handle } | Action::Close { handle } => {
                let due =
                    self.last_sent.get(&handle).map_or(now.instant, |last| now.instant.max(*last));
                if matches!(action, Action::Close { .. }) {
                    self.tap.close(handle, stream_header(now, true), false);
                    self.last_sent.remove(&handle);
                    self.locals.remove(&handle);
                    self.connections.remove(&handle);
                    self.tuned.remove(&handle);
                }
                self.hold(due, Held::Out(action), Segmenting::default(), 0);
            }
            Action::Connect { conn, tos, .. } => {
                self.connections.insert(conn, tos);
                out.push(action);
            }
            Action::Tune { socket } => {
                self.tuned.insert(socket);
                out.push(action);
            }
            other => out.push(other),
        }
    }

    /// The next thing that is due, with the control data that it is joined with.
    fn release(&mut self, now: Instant) -> Option<(Held, Segmenting)> {
        let ((due, _), (mut held, segmenting, octets)) =
            self.held.first_entry().filter(|entry| entry.key().0 <= now)?.remove_entry();
        self.held_octets -= octets + HELD_OVERHEAD;
        while segmenting.joins
            && let Some(mut next) = self.held.first_entry().filter(|entry| entry.key().0 == due)
        {
            match (&mut held, &mut next.get_mut().0) {
                (
                    Held::Out(Action::Send { conn, bytes }),
                    Held::Out(Action::Send { conn: other, bytes: more }),
                )
                | (
                    Held::In(Event::Data { conn, bytes, .. }),
                    Held::In(Event::Data { conn: other, bytes: more, .. }),
                ) if conn == other => bytes.append(more),
                _ => break,
            }
            self.held_octets -= next.remove().2 + HELD_OVERHEAD;
        }
        Some((held, segmenting))
    }
}

impl Endpoint for Impaired {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        // Last words do not wait for the path.
        let horizon =
            if matches!(event, Event::Interrupt) { Instant(i64::MAX) } else { now.instant };
        if let Some(event) = self.take_in(now, event) {
            self.tell(now, event, out);
        }
        while let Some((held, segmenting)) = self.release(horizon) {
            match held {
                Held::Out(Action::Send { conn, bytes }) => {
                    segmenting
                        .pieces(&bytes)
                        .for_each(|piece| out.push(Action::Send { conn, bytes: piece.to_vec() }));
                }
                Held::In(Event::Data { conn, bytes, frame }) => {
                    segmenting.pieces(&bytes).for_each(|piece| {
                        self.tell(now, Event::Data { conn, bytes: piece.to_vec(), frame }, out)
                    });
                }
                Held::Out(action) => out.push(action),
                Held::In(event) => self.tell(now, event, out),
            }
        }
        if self.next_review.is_some_and(|review| review <= now.instant) {
            let quiet = self.flows.extract_if(.., |_, flow| now.instant - flow.last >= FLOW_QUIET);
            quiet.for_each(|(name, flow)| out.log(flow.describe(&name)));
            self.next_review = (!self.flows.is_empty()).then_some(now.instant + Span::secs(1));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let own = self.inner.deadline().filter(|_| !self.inner.is_done());
        earliest([own, self.held.first_key_value().map(|(&(due, _), _)| due), self.next_review])
    }

    fn is_done(&self) -> bool {
        self.inner.is_done() && self.held.values().all(|(held, ..)| matches!(held, Held::In(_)))
    }
}
