//! Answers Fetch-Session (RFC 4656 §3.9), no faster than the client reads.

use super::Server;
use crate::endpoint::{Action, Handle, Outbox};
use crate::limits;
use crate::owamp::commands::Fetched;
use crate::owamp::receiver::{Ending, Receiver};
use crate::owamp::wire::FetchSession;
use crate::time::Now;
use crate::wamp::wire::Accept;

impl Server {
    pub(super) fn fetch(&mut self, now: Now, conn: Handle, fetch: &FetchSession, out: &mut Outbox) {
        let answer = self.results(conn, fetch).unwrap_or_else(Fetched::refusal);
        if let Some((client, link)) = self.clients.get_mut(&conn).zip(self.gate.link(conn)) {
            client.unsent = answer.put_head(&mut link.channel);
            self.send_records(now, conn, out);
        }
    }

    /// Sends the next piece of an answer. Later commands wait until the last piece has left.
    pub(super) fn send_records(&mut self, now: Now, conn: Handle, out: &mut Outbox) {
        let Some((client, link)) = self.clients.get_mut(&conn).zip(self.gate.link(conn)) else {
            return;
        };
        let most = limits::FETCH_PIECE_RECORDS;
        client.unsent = client.unsent.take().and_then(|rest| rest.put(most, &mut link.channel));
        client.is_busy = true;
        self.gate.watch_idleness(conn, now, true);
        self.gate.flush(conn, out);
        out.push(Action::Flush { handle: conn });
    }

    /// The results of a keyed session are not given out in open mode.
    fn results(&self, conn: Handle, fetch: &FetchSession) -> Result<Fetched, Accept> {
        let is_keyed = self.clients.get(&conn).is_some_and(|client| client.is_keyed);
        let running = self.clients.values().flat_map(|client| {
            client.batch.receivers.iter().map(|receiver| (client.is_keyed, receiver))
        });
        let may_serve = |receiver: &Receiver| match &receiver.ending {
            Some(Ending::Normal { .. }) => true,
            None => !fetch.is_complete() || self.policy.serves_unfinished,
            Some(Ending::Broken) => !fetch.is_complete(),
            Some(Ending::Invalid) => false,
        };
        let (_, receiver) = (self.store.get(fetch.sid).into_iter().chain(running))
            .find(|(_, receiver)| receiver.sid == fetch.sid)
            .filter(|&(was_keyed, receiver)| (is_keyed || !was_keyed) && may_serve(receiver))
            .ok_or(Accept::FAILURE)?;
        // Each answer holds a copy of its records until it has been read.
        let held: usize = (self.clients.values().filter(|client| client.is_keyed == is_keyed))
            .filter_map(|client| Some(client.unsent.as_ref()?.footprint()))
            .sum();
        let wanted = receiver.records(fetch.range()).count();
        if wanted > limits::FETCH_PIECE_RECORDS && held + wanted > self.gate.setup.limits.records {
            return Err(Accept::TEMPORARY_LIMIT);
        }
        Ok(receiver.results(fetch.range()))
    }
}
