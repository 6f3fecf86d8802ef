//! A server whose connections are each a script. Every event goes to the script that opened its
//! handle, so the cost of one does not grow with the number of connections.

use super::{Action, Endpoint, Ends, Event, Handle, Outbox, Script, Timers, earliest};
use crate::time::{Instant, Now, Span};
use std::collections::{BTreeMap, BTreeSet};

/// Makes the script for a new connection, and is told how many there are already.
type Hire = Box<dyn FnMut(Handle, Ends, usize) -> Script>;

struct Member {
    script: Box<dyn Endpoint>,
    handles: BTreeSet<Handle>,
}

pub struct Crew {
    /// None for a crew whose scripts are all there from the start.
    hire: Option<Hire>,
    /// Each with the time from the first wake to its start, the latest first.
    unstarted: Vec<(Span, Box<dyn Endpoint>)>,
    began: Option<Instant>,
    /// The most by which one was started late.
    pub slip: Span,
    /// By their first connection.
    members: BTreeMap<Handle, Member>,
    owners: BTreeMap<Handle, Handle>,
    timers: Timers<Handle>,
}

impl Crew {
    pub fn new(hire: impl FnMut(Handle, Ends, usize) -> Script + 'static) -> Self {
        let (members, owners, timers) = Default::default();
        Self {
            hire: Some(Box::new(hire)),
            unstarted: Vec::new(),
            began: None,
            slip: Span::ZERO,
            members,
            owners,
            timers,
        }
    }

    /// Runs these side by side, each from its own time on, and is done when all of them are.
    pub fn of(mut unstarted: Vec<(Span, Box<dyn Endpoint>)>) -> Self {
        let (members, owners, timers, began, slip) = Default::default();
        unstarted.reverse();
        Self { hire: None, unstarted, began, slip, members, owners, timers }
    }

    fn next_start(&self) -> Option<Instant> {
        Some(self.began? + self.unstarted.last()?.0)
    }

    pub fn is_idle(&self) -> bool {
        self.members.is_empty()
    }

    fn assign(&mut self, handle: Handle, name: Handle) {
        if let Some(member) = self.members.get_mut(&name) {
            member.handles.insert(handle);
            self.owners.insert(handle, name);
        }
    }

    fn turn(&mut self, name: Handle, now: Now, event: Event, out: &mut Outbox) {
        let Some(member) = self.members.get_mut(&name) else { return };
        let earlier = out.actions.len();
        member.script.handle(now, event, out);
        for action in out.actions.iter().skip(earlier) {
            match (action, action.handle()) {
                (Action::Close { handle }, _) => {
                    member.handles.remove(handle);
                    self.owners.remove(handle);
                }
                (_, Some(handle)) if member.handles.insert(handle) => {
                    self.owners.insert(handle, name);
                }
                _ => {}
            }
        }
        let is_done = member.script.is_done();
        self.timers.set(name, member.script.deadline().filter(|_| !is_done));
        if is_done {
            for handle in self.members.remove(&name).into_iter().flat_map(|left| left.handles) {
                self.owners.remove(&handle);
                out.close(handle);
            }
        }
    }
}

impl Endpoint for Crew {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        match event {
            Event::Wake => {
                self.began.get_or_insert(now.instant);
                while let Some(due) = self.next_start().filter(|&due| due <= now.instant)
                    && let Some((_, script)) = self.unstarted.pop()
                {
                    self.slip = self.slip.max(now.instant - due);
                    let name = out.new_handle();
                    self.members.insert(name, Member { script, handles: BTreeSet::new() });
                    self.turn(name, now, Event::Wake, out);
                }
                let due: Vec<Handle> =
                    std::iter::from_fn(|| self.timers.pop_due(now.instant)).collect();
                due.into_iter().for_each(|name| self.turn(name, now, Event::Wake, out));
            }
            Event::Interrupt => {
                let names: Vec<Handle> = self.members.keys().copied().collect();
                names.into_iter().for_each(|name| self.turn(name, now, Event::Interrupt, out));
            }
            Event::Accepted { conn, ends, .. } => {
                let Some(hire) = &mut self.hire else { return out.close(conn) };
                let script = Box::new(hire(conn, ends, self.members.len()));
                self.members.insert(conn, Member { script, handles: BTreeSet::new() });
                self.assign(conn, conn);
                self.turn(conn, now, Event::Wake, out);
            }
            Event::Called { listener, conn, .. } => match self.owners.get(&listener) {
                Some(&name) => {
                    self.assign(conn, name);
                    self.turn(name, now, event, out);
                }
                None => out.close(conn),
            },
            _ => {
                if let Some(&name) = event.handle().and_then(|handle| self.owners.get(&handle)) {
                    self.turn(name, now, event, out);
                }
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.deadline(), self.next_start()])
    }

    fn is_done(&self) -> bool {
        self.hire.is_none() && self.unstarted.is_empty() && self.members.is_empty()
    }
}
