//! Bounds the arithmetic that schedules cost an observer. A few octets can name a packet millions
//! of slots ahead, so the work has to be earned with packets and records.

use crate::limits;
use std::cell::Cell;
use std::rc::Rc;

/// The slots that may still be worked out. Clones share them.
#[derive(Clone)]
pub struct Effort(Rc<Cell<usize>>);

impl Default for Effort {
    fn default() -> Self {
        Self(Rc::new(Cell::new(limits::UNEARNED_SLOTS)))
    }
}

impl Effort {
    pub fn earn(&self, packets: usize) {
        self.0.set(self.0.get().saturating_add(packets * limits::SLOTS_PER_PACKET));
    }

    /// Returns whether there was that much left.
    pub fn spend(&self, slots: usize) -> bool {
        self.0.get().checked_sub(slots).map(|left| self.0.set(left)).is_some()
    }
}
