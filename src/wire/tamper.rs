//! The one place where faults and test cases reach into an endpoint's messages.
//!
//! An endpoint shows its `Tamper` every message in plaintext: outgoing ones before they are
//! protected, and incoming ones after they are verified but before it acts on them.

use super::{Layout, Message, MessageSpec};
use std::cell::RefCell;
use std::rc::Rc;

/// What the endpoint is to do with a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Pass,
    /// Neither send nor act on it.
    Drop,
    /// Close the control connection in its place.
    Close,
    /// Send it, then close the control connection.
    PassThenClose,
}

/// A message on its way in or out.
pub struct Passing {
    pub spec: &'static MessageSpec,
    pub layout: Layout,
    pub outgoing: bool,
    pub bytes: Vec<u8>,
    /// Incoming: whether its integrity check passed. Outgoing: whether it shall pass.
    pub intact: bool,
    pub fate: Fate,
    /// What follows the message in a datagram.
    pub padding: Vec<u8>,
    pub ttl: u8,
    pub tos: u8,
}

impl Passing {
    pub fn outgoing<M: Message>(layout: Layout, message: &M) -> Self {
        Self { outgoing: true, ..Self::incoming(M::SPEC, layout, message.encode(layout), true) }
    }

    pub fn incoming(
        spec: &'static MessageSpec,
        layout: Layout,
        bytes: Vec<u8>,
        intact: bool,
    ) -> Self {
        let (fate, padding) = (Fate::Pass, Vec::new());
        Self { spec, layout, outgoing: false, bytes, intact, fate, padding, ttl: 0, tos: 0 }
    }

    pub fn is<M: Message>(&self) -> bool {
        self.spec.name == M::SPEC.name
    }

    pub fn decode<M: Message>(&self) -> M {
        M::decode(self.layout, &self.bytes)
    }

    pub fn has_dirty_mbz(&self) -> bool {
        self.spec.dirty_mbz(self.layout, &self.bytes).is_some()
    }

    pub fn fill_mbz(&mut self, octet: u8) {
        for (_, range) in self.spec.ranges(self.layout).filter(|(field, _)| field.mbz) {
            self.bytes.get_mut(range).unwrap_or_default().fill(octet);
        }
    }
}

type Hook = Rc<RefCell<dyn FnMut(&mut Passing)>>;

/// Hooks, in the order that they run. Clones share the hooks' state.
#[derive(Clone, Default)]
pub struct Tamper(Vec<Hook>);

impl Tamper {
    pub fn apply(&self, passing: &mut Passing) {
        for hook in &self.0 {
            hook.borrow_mut()(passing);
        }
    }

    /// Adds the hooks of another.
    pub fn append(&mut self, other: &Self) {
        self.0.extend(other.0.iter().cloned());
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a hook that sees every message.
    pub fn any(&mut self, hook: impl FnMut(&mut Passing) + 'static) {
        self.0.push(Rc::new(RefCell::new(hook)));
    }

    /// Adds a hook for messages of one type, whichever way they go.
    pub fn on<M: Message>(&mut self, mut hook: impl FnMut(&mut M, &mut Passing) + 'static) {
        self.any(move |passing| {
            if passing.is::<M>() {
                let mut message: M = passing.decode();
                let before = message.encode(passing.layout);
                hook(&mut message, passing);
                let after = message.encode(passing.layout);
                if after != before {
                    passing.bytes = after;
                }
            }
        });
    }

    /// Adds a hook for those messages of one type that the endpoint sends.
    pub fn sending<M: Message>(&mut self, mut hook: impl FnMut(&mut M, &mut Passing) + 'static) {
        self.on(move |message: &mut M, passing| {
            if passing.outgoing {
                hook(message, passing);
            }
        });
    }

    /// Adds a hook that changes the fields of messages of one type.
    pub fn edit<M: Message>(&mut self, mut hook: impl FnMut(&mut M) + 'static) {
        self.on(move |message: &mut M, _| hook(message));
    }

    /// Gives `fate` to those messages of one type that `matches` picks.
    pub fn doom<M: Message>(&mut self, fate: Fate, mut matches: impl FnMut(&M) -> bool + 'static) {
        self.on(move |message: &mut M, passing| {
            if matches(message) {
                passing.fate = fate;
            }
        });
    }
}
