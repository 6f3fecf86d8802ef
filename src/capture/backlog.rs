//! Packets that wait to be judged until the driver has nothing more urgent to do.

use super::TcpHeader;
use super::batch::Batch;
use crate::conformance::Packet;
use std::collections::VecDeque;

pub struct Backlog {
    filling: Batch,
    full: VecDeque<Batch>,
    /// Of those that are full.
    octets: usize,
    most_octets: usize,
}

impl Backlog {
    pub fn new(most_octets: usize) -> Self {
        Self { filling: Batch::default(), full: VecDeque::new(), octets: 0, most_octets }
    }

    pub fn push(&mut self, packet: Packet<'_>, tcp: Option<TcpHeader>) {
        self.filling.push(Ok((packet, tcp)));
        if self.filling.is_full() {
            self.octets += self.filling.octets();
            self.full.push_back(std::mem::take(&mut self.filling));
        }
    }

    /// The oldest packets, if there is no room for them.
    pub fn pop_excess(&mut self) -> Option<Batch> {
        let batch = self.full.pop_front_if(|_| self.octets > self.most_octets)?;
        self.octets -= batch.octets();
        Some(batch)
    }

    pub fn into_batches(self) -> impl Iterator<Item = Batch> {
        self.full.into_iter().chain([self.filling])
    }
}
