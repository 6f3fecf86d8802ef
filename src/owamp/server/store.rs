//! The server's room for records: what running sessions may need, and the results of ended ones.

use crate::endpoint::{Handle, Timers};
use crate::owamp::receiver::Receiver;
use crate::time::Instant;
use crate::wamp::wire::Sid;
use std::collections::BTreeMap;

struct Kept {
    receiver: Receiver,
    is_keyed: bool,
    /// Once this connection has ended, the results give way to any session that needs the room.
    conn: Option<Handle>,
}

#[derive(Default)]
pub struct Store {
    /// By socket: whether the client is keyed, and the records.
    reserved: BTreeMap<Handle, (bool, usize)>,
    kept: BTreeMap<Sid, Kept>,
    expiries: Timers<Sid>,
}

impl Store {
    pub fn reserve(&mut self, socket: Handle, is_keyed: bool, records: usize) {
        self.reserved.insert(socket, (is_keyed, records));
    }

    pub fn release(&mut self, socket: Handle) {
        self.reserved.remove(&socket);
    }

    pub fn keep(&mut self, conn: Handle, is_keyed: bool, receiver: Receiver) {
        self.expiries.set(receiver.sid, None);
        self.kept.insert(receiver.sid, Kept { receiver, is_keyed, conn: Some(conn) });
    }

    /// The results, and whether a keyed client made them.
    pub fn get(&self, sid: Sid) -> Option<(bool, &Receiver)> {
        self.kept.get(&sid).map(|kept| (kept.is_keyed, &kept.receiver))
    }

    /// A connection has ended, and its results are to be dropped at `expiry`.
    pub fn orphan(&mut self, conn: Handle, expiry: Instant) {
        for (&sid, kept) in self.kept.iter_mut().filter(|(_, kept)| kept.conn == Some(conn)) {
            kept.conn = None;
            self.expiries.set(sid, Some(expiry));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(sid) = self.expiries.pop_due(now) {
            self.kept.remove(&sid);
        }
    }

    /// Returns whether one more session of `records` fits, after dropping the oldest orphans if need be.
    pub fn make_room(
        &mut self,
        is_keyed: bool,
        records: usize,
        most_records: usize,
        most_sessions: usize,
    ) -> bool {
        let own = || self.kept.values().filter(|kept| kept.is_keyed == is_keyed);
        let reserved: usize = self
            .reserved
            .values()
            .filter(|(keyed, _)| *keyed == is_keyed)
            .map(|(_, records)| records)
            .sum();
        let (mut needed, mut sessions) = (
            records + reserved + own().map(|kept| kept.receiver.footprint()).sum::<usize>(),
            own().count(),
        );
        let mut orphans: Vec<&Receiver> =
            own().filter(|kept| kept.conn.is_none()).map(|kept| &kept.receiver).collect();
        orphans.sort_by_key(|receiver| std::cmp::Reverse(receiver.sid.timestamp().0));
        let mut dropped = Vec::new();
        while needed > most_records || sessions >= most_sessions {
            let Some(oldest) = orphans.pop() else { return false };
            (needed, sessions) = (needed - oldest.footprint(), sessions - 1);
            dropped.push(oldest.sid);
        }
        for sid in dropped {
            self.kept.remove(&sid);
            self.expiries.set(sid, None);
        }
        true
    }
}
