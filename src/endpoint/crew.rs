//! A server whose connections are each a script. Every event goes to the script that opened its
//! handle, so the cost of one does not grow with the number of connections.

use super::{Action, Endpoint, Ends, Event, Handle, Outbox, Script, Timers};
use crate::time::{Instant, Now};
use std::collections::{BTreeMap, BTreeSet};

/// Makes the script for a new connection, and is told how many there are already.
type Hire = Box<dyn FnMut(Handle, Ends, usize) -> Script>;

struct Member {
    script: Script,
    handles: BTreeSet<Handle>,
}

pub struct Crew {
    hire: Hire,
    /// By their first connection.
    members: BTreeMap<Handle, Member>,
    owners: BTreeMap<Handle, Handle>,
    timers: Timers<Handle>,
}

impl Crew {
    pub fn new(hire: impl FnMut(Handle, Ends, usize) -> Script + 'static) -> Self {
        let (members, owners, timers) = Default::default();
        Self { hire: Box::new(hire), members, owners, timers }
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
                let due: Vec<Handle> =
                    std::iter::from_fn(|| self.timers.pop_due(now.instant)).collect();
                due.into_iter().for_each(|name| self.turn(name, now, Event::Wake, out));
            }
            Event::Accepted { conn, ends, .. } => {
                let script = (self.hire)(conn, ends, self.members.len());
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
        self.timers.deadline()
    }
}
