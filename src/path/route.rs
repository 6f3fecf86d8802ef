//! One direction of a path over time: its changes, and when it is cut.

use super::Path;
use crate::time::{Instant, Span};
use std::ops::Range;

pub(super) const NEVER: Instant = Instant(i64::MAX);

/// Changes have to be made in the order of their times.
#[derive(Debug, Clone, Default)]
pub struct Route {
    first: Path,
    changes: Vec<(Instant, Path)>,
    outages: Vec<Range<Instant>>,
}

impl From<Path> for Route {
    fn from(first: Path) -> Self {
        Self { first, ..Self::default() }
    }
}

impl Route {
    pub fn change(&mut self, at: Instant, path: Path) {
        self.changes.push((at, path));
    }

    pub fn partition(&mut self, at: Instant) {
        if !self.is_cut(at) {
            self.outages.push(at..NEVER);
        }
    }

    /// Returns whether there was anything to repair.
    pub fn repair(&mut self, at: Instant) -> bool {
        let open = self.outages.last_mut().filter(|outage| outage.end == NEVER);
        open.map(|outage| outage.end = at).is_some()
    }

    pub fn at(&self, now: Instant) -> &Path {
        let past = self.changes.partition_point(|&(at, _)| at <= now);
        self.changes[..past].last().map_or(&self.first, |(_, path)| path)
    }

    /// When the outage ends that holds at `now`.
    pub(super) fn repaired_at(&self, now: Instant) -> Option<Instant> {
        let begun = self.outages.partition_point(|outage| outage.start <= now);
        self.outages[..begun].last().map(|outage| outage.end).filter(|&end| now < end)
    }

    pub fn is_cut(&self, now: Instant) -> bool {
        self.repaired_at(now).is_some()
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        std::iter::once(&self.first).chain(self.changes.iter().map(|(_, path)| path))
    }

    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut Path> {
        std::iter::once(&mut self.first).chain(self.changes.iter_mut().map(|(_, path)| path))
    }

    pub fn longest_delay(&self) -> Span {
        self.paths().map(|path| path.delay).max().unwrap_or_default()
    }

    /// The most that outages can hold up control data. TCP's back-off can double each.
    pub fn longest_stall(&self) -> Span {
        let stall = |outage: &Range<Instant>| (outage.end - outage.start) * 2 + Span::secs(1);
        self.outages.iter().map(stall).fold(Span::ZERO, |sum, each| sum + each)
    }
}
