//! Where a Load's sequence number places it among those before it (RFC 9946 §8.2).

use std::collections::VecDeque;

/// Beyond this many places, a receiver with a short memory may take a duplicate for a late packet.
const SURELY_RECALLED: usize = 16;
const RECALLED: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// The highest so far, after this many numbers that were skipped.
    Ahead(u32),
    Late,
    Duplicate,
    /// Late or a duplicate, depending on the length of the receiver's lookback list.
    Either,
}

#[derive(Default)]
pub struct Order {
    pub highest: u32,
    recent: VecDeque<u32>,
}

impl Order {
    pub fn place(&mut self, sequence: u32) -> Place {
        let place = match sequence > self.highest {
            true => Place::Ahead(sequence - std::mem::replace(&mut self.highest, sequence) - 1),
            false => match self.recent.iter().position(|&earlier| earlier == sequence) {
                Some(..SURELY_RECALLED) => return Place::Duplicate,
                Some(_) => Place::Either,
                None if (self.highest - sequence) as usize >= RECALLED => Place::Either,
                None => Place::Late,
            },
        };
        self.recent.truncate(RECALLED - 1);
        self.recent.push_front(sequence);
        place
    }
}

#[cfg(test)]
mod tests {
    use super::Place::*;
    use super::*;

    #[test]
    fn numbers_are_placed_as_in_the_example_of_rfc_9946() {
        let mut order = Order::default();
        let places =
            [93, 94, 95, 100, 96, 97, 101, 98, 99, 99, 2].map(|sequence| order.place(sequence));
        assert_eq!(
            places,
            [
                Ahead(92),
                Ahead(0),
                Ahead(0),
                Ahead(4),
                Late,
                Late,
                Ahead(0),
                Late,
                Late,
                Duplicate,
                Either
            ]
        );
    }
}
