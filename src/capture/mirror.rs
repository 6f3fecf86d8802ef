//! Tells a frame that the capture has twice from a packet that the network has duplicated.
//!
//! A copy is the capture's if it was seen at another place: on another interface, or with another
//! link header. At the same place, it is the capture's if nearly every packet of its direction has
//! one, as on a mirror port that copies both what enters a switch and what leaves it.

use super::link::IpPacket;
use crate::limits;
use crate::metrics::Window;
use crate::time::{Span, WallTime};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::collections::VecDeque;
use std::hash::BuildHasher;

/// How long after a packet its copy can come: at the same place, and through a router's queue.
const SAME_PLACE: Span = Span::millis(10);
const OTHER_PLACE: Span = Span::millis(250);
/// Of the transport header and what follows, which is where packets differ.
const TELLING_OCTETS: usize = 96;

struct Original {
    content: u64,
    direction: u64,
    place: u64,
    time: WallTime,
    is_doubled: bool,
}

#[derive(Default, Clone, Copy)]
struct Habit {
    singles: u64,
    doubles: u64,
}

pub struct Mirror {
    recent: VecDeque<Original>,
    /// The number of the first of those, and of the first that may still get a copy at its place.
    first: u64,
    unsettled: u64,
    by_content: FxHashMap<u64, u64>,
    habits: Window<u64, Habit>,
    pub copies: u64,
}

impl Default for Mirror {
    fn default() -> Self {
        let (recent, by_content, habits) =
            (VecDeque::new(), FxHashMap::default(), Window::new(limits::REMEMBERED_VALUES));
        Self { recent, first: 0, unsettled: 0, by_content, habits, copies: 0 }
    }
}

impl Mirror {
    pub fn is_copy(&mut self, packet: &IpPacket<'_>, place: u64, time: WallTime) -> bool {
        self.age(time);
        let direction = FxBuildHasher.hash_one((packet.source, packet.destination));
        // Without what a router or an offloaded checksum changes.
        let checksum = if packet.protocol == super::link::TCP { 16 } else { 6 };
        let head = &packet.payload[..packet.payload.len().min(TELLING_OCTETS)];
        let parts = (head.get(..checksum).unwrap_or(head), head.get(checksum + 2..));
        let content = FxBuildHasher.hash_one((
            direction,
            packet.id,
            packet.len,
            packet.fragment.map(|part| part.offset),
            parts,
        ));
        let number = self.first + self.recent.len() as u64;
        let earlier = *self.by_content.entry(content).or_insert(number);
        if let Some(original) = self.recent.get_mut((earlier - self.first) as usize) {
            let Habit { singles, doubles } =
                self.habits.get(&direction).copied().unwrap_or_default();
            let is_habit =
                earlier >= self.unsettled && !original.is_doubled && singles * 10 <= doubles;
            let is_copy = original.place != place || is_habit;
            original.is_doubled |= original.place == place;
            if is_copy {
                self.copies += 1;
                return true;
            }
            // A network's duplicate may have a copy of its own.
            self.by_content.insert(content, number);
        }
        self.recent.push_back(Original { content, direction, place, time, is_doubled: false });
        false
    }

    fn age(&mut self, now: WallTime) {
        let is_full = self.recent.len() >= limits::MIRRORED_FRAMES;
        while let Some(original) = self.recent.get((self.unsettled - self.first) as usize)
            && ((now - original.time).abs() > SAME_PLACE
                || (is_full && self.unsettled == self.first))
        {
            if self.habits.get(&original.direction).is_none() {
                self.habits.insert(original.direction, Habit::default());
            }
            if let Some(habit) = self.habits.get_mut(&original.direction) {
                *(if original.is_doubled { &mut habit.doubles } else { &mut habit.singles }) += 1;
            }
            self.unsettled += 1;
        }
        while self.first < self.unsettled
            && (self.recent.len() >= limits::MIRRORED_FRAMES
                || (now - self.recent[0].time).abs() > OTHER_PLACE)
            && let Some(old) = self.recent.pop_front()
        {
            if self.by_content.get(&old.content) == Some(&self.first) {
                self.by_content.remove(&old.content);
            }
            self.first += 1;
        }
    }
}
