//! Named timers that collapse to one deadline.

use crate::time::Instant;
use std::collections::{BTreeMap, BTreeSet};

pub struct Timers<K> {
    by_time: BTreeSet<(Instant, K)>,
    by_name: BTreeMap<K, Instant>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_name: BTreeMap::new() }
    }
}

impl<K: Ord + Copy> Timers<K> {
    /// Sets, moves or, given `None`, cancels a timer.
    pub fn set(&mut self, name: K, due: Option<Instant>) {
        if let Some(old) = self.by_name.remove(&name) {
            self.by_time.remove(&(old, name));
        }
        if let Some(due) = due {
            self.by_name.insert(name, due);
            self.by_time.insert((due, name));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|&(due, _)| due)
    }

    /// Removes the earliest timer, if it has come.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, name) = self.by_time.first().filter(|&&(due, _)| due <= now)?;
        self.set(name, None);
        Some(name)
    }
}
