//! Stands between an endpoint and its driver, to drop, change or delay what passes.

use super::{Action, Endpoint, Event, Outbox, earliest};
use crate::time::{Instant, Now, Span};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

type EventHook = Rc<RefCell<dyn FnMut(Event) -> Option<Event>>>;
type ActionHook = Rc<RefCell<dyn FnMut(Action, &mut Outbox) -> Vec<(Span, Action)>>>;

/// The hooks of a wrapper. Without any, [`Self::wrap`] returns the endpoint as it is.
#[derive(Clone, Default)]
pub struct Interposer {
    events: Option<EventHook>,
    actions: Option<ActionHook>,
}

impl Interposer {
    /// Replaces or swallows the events that reach the endpoint.
    pub fn events(&mut self, hook: impl FnMut(Event) -> Option<Event> + 'static) {
        self.events = Some(Rc::new(RefCell::new(hook)));
    }

    /// Replaces each action by any number of others, each after a delay. The actions of one
    /// handle keep their order.
    pub fn actions(
        &mut self,
        hook: impl FnMut(Action, &mut Outbox) -> Vec<(Span, Action)> + 'static,
    ) {
        self.actions = Some(Rc::new(RefCell::new(hook)));
    }

    pub fn wrap(&self, inner: impl Endpoint + 'static) -> Box<dyn Endpoint> {
        match (&self.events, &self.actions) {
            (None, None) => Box::new(inner),
            _ => Box::new(Wrapped { inner, hooks: self.clone(), held: VecDeque::new() }),
        }
    }
}

struct Wrapped<E> {
    inner: E,
    hooks: Interposer,
    /// In the order in which they are due.
    held: VecDeque<(Instant, Action)>,
}

impl<E> Wrapped<E> {
    fn hold(&mut self, due: Instant, action: Action) {
        let before = self.held.iter().rev().find(|(_, held)| held.handle() == action.handle());
        let due = before.map_or(due, |&(earlier, _)| earlier.max(due));
        let index = self.held.partition_point(|&(other, _)| other <= due);
        self.held.insert(index, (due, action));
    }
}

impl<E: Endpoint> Endpoint for Wrapped<E> {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        let event = match &self.hooks.events {
            Some(hook) => hook.borrow_mut()(event),
            None => Some(event),
        };
        let earlier = out.actions.len();
        self.inner.handle(now, event.unwrap_or(Event::Wake), out);
        if let Some(hook) = self.hooks.actions.clone() {
            for action in out.actions.split_off(earlier) {
                for (delay, action) in hook.borrow_mut()(action, out) {
                    self.hold(now.instant + delay, action);
                }
            }
        }
        while let Some((_, action)) = self.held.pop_front_if(|(due, _)| *due <= now.instant) {
            out.push(action);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.inner.deadline(), self.held.front().map(|&(due, _)| due)])
    }

    fn is_done(&self) -> bool {
        self.inner.is_done() && self.held.is_empty()
    }
}
