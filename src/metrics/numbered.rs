//! The latest values by sequence number. Numbers nearly always come in a run, which is kept in a
//! ring: a hash table of this size would miss the cache on every packet.

use super::Window;
use std::collections::VecDeque;

/// The most numbers in a row that the run may lack.
const LONGEST_GAP: usize = 16;

pub struct Numbered<V> {
    run: VecDeque<Option<V>>,
    first: u32,
    /// Earlier runs, and numbers below this one.
    others: Window<u32, V>,
    highest_other: Option<u32>,
    capacity: usize,
}

impl<V> Numbered<V> {
    pub fn new(capacity: usize) -> Self {
        Self {
            run: VecDeque::new(),
            first: 0,
            others: Window::new(capacity),
            highest_other: None,
            capacity,
        }
    }

    fn place(&self, number: u32) -> usize {
        number.wrapping_sub(self.first) as usize
    }

    #[inline]
    pub fn get(&self, &number: &u32) -> Option<&V> {
        match self.run.get(self.place(number)) {
            Some(Some(value)) => Some(value),
            _ if Some(number) > self.highest_other => None,
            _ => self.others.get(&number),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, &number: &u32) -> Option<&mut V> {
        let place = self.place(number);
        match self.run.get_mut(place) {
            Some(Some(value)) => Some(value),
            _ if Some(number) > self.highest_other => None,
            _ => self.others.get_mut(&number),
        }
    }

    /// Inserts a value whose number is new and comes right after the run, or returns false.
    #[inline]
    pub fn append(&mut self, number: u32, value: V) -> bool {
        let is_next = self.is_next(number);
        if is_next {
            self.push(Some(value));
        }
        is_next
    }

    #[inline]
    fn is_next(&self, number: u32) -> bool {
        number > self.first
            && self.place(number) == self.run.len()
            && Some(number) > self.highest_other
    }

    #[inline]
    fn push(&mut self, value: Option<V>) {
        if self.run.len() >= self.capacity {
            self.run.pop_front();
            self.first += 1;
        }
        self.run.push_back(value);
    }

    /// Returns the value that the number had.
    #[inline]
    pub fn insert(&mut self, number: u32, value: V) -> Option<V> {
        if self.is_next(number) {
            self.push(Some(value));
            return None;
        } else if let Some(old) = self.get_mut(&number) {
            return Some(std::mem::replace(old, value));
        } else if number < self.first && !self.run.is_empty() {
            self.set_aside(number, value);
            return None;
        } else if self.place(number) > self.run.len() + LONGEST_GAP || self.run.is_empty() {
            self.begin_run(number);
        }
        while self.run.len() <= self.place(number) {
            self.push(None);
        }
        let place = self.place(number);
        self.run[place] = Some(value);
        None
    }

    fn begin_run(&mut self, first: u32) {
        let earlier = std::mem::replace(&mut self.first, first);
        for (offset, value) in (0..).zip(std::mem::take(&mut self.run)) {
            value.into_iter().for_each(|value| self.set_aside(earlier + offset, value));
        }
    }

    fn set_aside(&mut self, number: u32, value: V) {
        self.highest_other = self.highest_other.max(Some(number));
        self.others.insert(number, value);
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &V> {
        self.run.iter().rev().flatten().chain(self.others.newest_first().map(|(_, value)| value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn it_is_a_map_until_it_is_full(numbers in proptest::collection::vec(prop_oneof![0..90_u32, u32::MAX - 40.., any::<u32>()], 1..200)) {
            let (mut ours, mut model) = (Numbered::new(256), std::collections::HashMap::new());
            for (value, &number) in numbers.iter().enumerate() {
                prop_assert_eq!(ours.insert(number, value), model.insert(number, value));
            }
            prop_assert!((0..100).chain(numbers).all(|number| ours.get(&number) == model.get(&number)));
            prop_assert_eq!(ours.newest_first().count(), model.len());
        }
    }

    #[test]
    fn it_forgets_the_oldest() {
        let mut numbered = Numbered::new(4);
        (0..10).for_each(|number| assert_eq!(numbered.insert(number, number), None));
        assert_eq!(numbered.newest_first().collect::<Vec<_>>(), [&9, &8, &7, &6]);
    }
}
