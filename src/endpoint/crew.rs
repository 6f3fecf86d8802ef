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
    /// None for a crew whose scripts are all there from the start.
    hire: Option<Hire>,
    unstarted: Vec<Script>,
    /// By their first connection.
    members: BTreeMap<Handle, Member>,
    owners: BTreeMap<Handle, Handle>,
    timers: Timers<Handle>,
}

impl Crew {
    pub fn new(hire: impl FnMut(Handle, Ends, usize) -> Script + 'static) -> Self {
        let (members, owners, timers) = Default::default();
        Self { hire: Some(Box::new(hire)), unstarted: Vec::new(), members, owners, timers }
    }

    /// Runs these side by side, and is done when all of them are.
    pub fn of(unstarted: Vec<Script>) -> Self {
        let (members, owners, timers) = Default::default();
        Self { hire: None, unstarted, members, owners, timers }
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
                for script in std::mem::take(&mut self.unstarted) {
                    let name = out.new_handle();
                    self.members.insert(name, Member { script, handles: BTreeSet::new() });
                    self.turn(name, now, Event::Wake, out);
                }
                let due: Vec<Handle> =
                    std::iter::from_fn(|| self.timers.pop_due(now.instant)).collect();
                due.into_iter().for_each(|name| self.turn(name, now, Event::Wake, out));
            }
            Event::Accepted { conn, ends, .. } => {
                let Some(hire) = &mut self.hire else { return out.close(conn) };
                let script = hire(conn, ends, self.members.len());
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

    fn is_done(&self) -> bool {
        self.hire.is_none() && self.unstarted.is_empty() && self.members.is_empty()
    }
}
