//! The messages that are made of several parts: how they are written, and read as they come.

use super::wire::{
    DescriptionHeader, DraftRecord, FetchAck, Filler, PacketsSent, Record, RecordCount, SkipRange,
    Slot,
};
use crate::crypto::BLOCK;
use crate::limits;
use crate::wamp::wire::{Accept, Request, Sid, StopSessions};
use crate::wamp::{Channel, Edition, Seal};
use crate::wire::{Layout, Message, is_zero};

/// The draft's count from a sender that does not know how many packets it sent.
const UNKNOWN_COUNT: u32 = u32::MAX;
/// The draft's zero padding at the end of a short part.
const DRAFT_TAIL: Seal = Seal::Tail(12);

/// A Request-Session with its schedule.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct SessionRequest {
    pub head: Request,
    pub slots: Vec<Slot>,
}

/// What a sender says it sent in one session.
#[derive(Debug, Clone, PartialEq)]
pub struct Description {
    pub sid: Sid,
    /// Only the draft has a way not to know.
    pub next: Option<u32>,
    pub skips: Vec<SkipRange>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Stop {
    pub accept: Accept,
    pub descriptions: Vec<Description>,
}

/// The answer to Fetch-Session. After a refusal, all but `ack` is empty.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Fetched {
    pub ack: FetchAck,
    pub request: SessionRequest,
    pub skips: Vec<SkipRange>,
    pub records: Vec<Record>,
}

fn filler_len(used: usize) -> usize {
    used.next_multiple_of(BLOCK) - used
}

fn skips_len(count: usize) -> usize {
    count * SkipRange::SPEC.len(Layout::FULL)
}

fn records_len(edition: Edition, count: usize) -> usize {
    count
        * if edition == Edition::Draft { DraftRecord::SPEC } else { Record::SPEC }.len(Layout::FULL)
}

/// What is left of `parts` once the tamper has seen them, so that they can be counted.
fn released<M: Message>(channel: &mut Channel, parts: &[M]) -> Vec<M> {
    parts.iter().filter_map(|part| Some(channel.release(part)?.decode())).collect()
}

fn put_released<M: Message>(channel: &mut Channel, parts: impl IntoIterator<Item = M>) {
    for part in parts {
        channel.outbound.put(&part.encode(Layout::FULL), Seal::None, true);
    }
}

fn put_filler(channel: &mut Channel, used: usize, seal: Seal) {
    if let Some(passing) = channel.release(&Filler::default()) {
        channel.outbound.put(&passing.bytes[..filler_len(used)], seal, passing.intact);
    }
}

impl SessionRequest {
    pub fn put(&self, channel: &mut Channel) {
        let Some(head) =
            channel.release(&Request { slots: self.slots.len() as u32, ..self.head.clone() })
        else {
            return;
        };
        channel.outbound.put(&head.bytes, Seal::Block, head.intact);
        for slot in self.slots.iter().take(head.decode::<Request>().slots as usize) {
            channel.put_sealed(slot, Seal::None);
        }
        put_filler(channel, 0, Seal::Block);
    }
}

impl Stop {
    pub fn put(&self, channel: &mut Channel) {
        let is_draft = channel.edition == Edition::Draft;
        let Some(head) = channel.release(&StopSessions::new(self.accept, self.descriptions.len()))
        else {
            return;
        };
        channel.outbound.put(
            &head.bytes,
            if is_draft { Seal::Block } else { Seal::None },
            head.intact,
        );
        // If the tamper has changed the count, the message still has to be as long as it says.
        let blank = Description { sid: Sid::ZERO, next: Some(0), skips: Vec::new() };
        let count =
            (head.decode::<StopSessions>().sessions as usize).min(self.descriptions.len() + 1);
        for Description { sid, next, skips } in self.descriptions.iter().chain([&blank]).take(count)
        {
            let skips = released(channel, skips);
            let header = DescriptionHeader {
                sid: *sid,
                next: next.unwrap_or(UNKNOWN_COUNT),
                skips: skips.len() as u32,
            };
            for header in released(channel, &[header]) {
                if is_draft {
                    channel.put_sealed(
                        &PacketsSent { sid: header.sid, sent: header.next, tail: [0; 12] },
                        DRAFT_TAIL,
                    );
                } else {
                    put_released(channel, [header]);
                    put_released(channel, skips.iter().cloned());
                    put_filler(
                        channel,
                        DescriptionHeader::SPEC.len(Layout::FULL) + skips_len(skips.len()),
                        Seal::None,
                    );
                }
            }
        }
        if !is_draft {
            put_filler(channel, 0, Seal::Block);
        }
    }
}

impl Fetched {
    pub fn refusal(accept: Accept) -> Self {
        Self { ack: FetchAck { accept, ..FetchAck::default() }, ..Self::default() }
    }

    /// Puts all that comes before the records, and fills in the counts of the Fetch-Ack.
    pub fn put_head(self, channel: &mut Channel) -> Option<Unsent> {
        let (edition, skips, count) =
            (channel.edition, released(channel, &self.skips), self.records.len() as u32);
        let ack = channel.release(&match edition {
            Edition::Rfc => FetchAck { skips: skips.len() as u32, records: count, ..self.ack },
            Edition::Draft => {
                FetchAck { accept: self.ack.accept.in_edition(edition), ..FetchAck::default() }
            }
        })?;
        channel.outbound.put(&ack.bytes, Seal::Block, ack.intact);
        if !ack.decode::<FetchAck>().accept.is_ok() {
            return None;
        }
        self.request.put(channel);
        if edition == Edition::Draft {
            channel.put_sealed(&RecordCount { records: count, tail: [0; 12] }, DRAFT_TAIL);
        } else {
            let used = skips_len(skips.len());
            put_released(channel, skips);
            put_filler(channel, used, Seal::Block);
        }
        Some(Unsent { records: self.records, done: 0 })
    }
}

/// The records that a Fetch-Ack has announced. A tamper may change them, but not their number.
pub struct Unsent {
    records: Vec<Record>,
    done: usize,
}

impl Unsent {
    pub fn footprint(&self) -> usize {
        self.records.len()
    }

    /// Puts up to `most` records, and ends the answer after the last. Gives what is left.
    pub fn put(self, most: usize, channel: &mut Channel) -> Option<Self> {
        let done = self.records.len().min(self.done + most);
        let piece = released(channel, &self.records[self.done..done]);
        match channel.edition {
            Edition::Rfc => put_released(channel, piece),
            Edition::Draft => put_released(channel, piece.into_iter().map(DraftRecord::from)),
        }
        if done < self.records.len() {
            return Some(Self { done, ..self });
        }
        put_filler(channel, records_len(channel.edition, done), Seal::Block);
        None
    }
}

/// One direction of a control stream, as an endpoint or the observer reads it.
pub trait Source {
    fn edition(&self) -> Edition;

    /// Takes `len` octets and their seal, once they have come.
    fn part_of_len<M: Message>(&mut self, len: usize, seal: Seal) -> Option<M>;

    fn part<M: Message>(&mut self, seal: Seal) -> Option<M> {
        self.part_of_len(M::SPEC.len(self.edition().layout()), seal)
    }

    /// Told of padding that is not zero.
    fn dirty_filler(&mut self) {}

    /// Takes the zeros that fill the last block after `used` octets, and their seal.
    fn filler(&mut self, used: usize, seal: Seal) -> Option<()> {
        if (filler_len(used), seal) != (0, Seal::None)
            && !is_zero(&self.part_of_len::<Filler>(filler_len(used), seal)?.padding)
        {
            self.dirty_filler();
        }
        Some(())
    }
}

impl Source for Channel {
    fn edition(&self) -> Edition {
        self.edition
    }

    fn part_of_len<M: Message>(&mut self, len: usize, seal: Seal) -> Option<M> {
        let taken = self.inbound.take(len, seal)?;
        self.admit(taken.plain, taken.intact)
    }
}

/// A message announces more than will be held. The stream cannot be read further.
#[derive(Debug, Clone, thiserror::Error)]
#[error("it announces {0} {1}, over the limit of {2}")]
pub struct TooLarge(u64, &'static str, usize);

fn within(count: impl Into<u64>, what: &'static str, limit: usize) -> Result<usize, TooLarge> {
    let count = count.into();
    if count <= limit as u64 { Ok(count as usize) } else { Err(TooLarge(count, what, limit)) }
}

/// Reads parts until there are `count`.
fn fill<M: Message, T: From<M>>(
    parts: &mut Vec<T>,
    count: usize,
    source: &mut impl Source,
) -> Option<()> {
    while parts.len() < count {
        parts.push(source.part::<M>(Seal::None)?.into());
    }
    Some(())
}

/// Each reader's `advance` gives `None` until its message is whole, and then starts afresh.
#[derive(Default)]
pub struct RequestReader {
    /// Set as soon as the first part has come.
    pub head: Option<Request>,
    slots: Vec<Slot>,
    slots_read: u32,
}

impl RequestReader {
    /// Slots beyond the limit are read and dropped, so that the stream stays usable.
    pub fn advance(&mut self, source: &mut impl Source) -> Option<SessionRequest> {
        if self.head.is_none() {
            self.head = Some(source.part(Seal::Block)?);
        }
        while self.slots_read < self.head.as_ref()?.slots {
            self.slots.extend(
                Some(source.part(Seal::None)?)
                    .filter(|_| self.slots.len() < limits::SCHEDULE_SLOTS),
            );
            self.slots_read += 1;
        }
        source.filler(0, Seal::Block)?;
        let Self { head, slots, .. } = std::mem::take(self);
        Some(SessionRequest { head: head?, slots })
    }
}

#[derive(Default)]
pub struct StopReader {
    head: Option<StopSessions>,
    descriptions: Vec<Description>,
    /// The description whose skip ranges are being read, and their number.
    current: Option<(Description, usize)>,
    skips_in_all: u64,
}

impl StopReader {
    pub fn has_begun(&self) -> bool {
        self.head.is_some()
    }

    pub fn advance(&mut self, source: &mut impl Source) -> Option<Result<Stop, TooLarge>> {
        let is_draft = source.edition() == Edition::Draft;
        if self.head.is_none() {
            self.head = Some(source.part(if is_draft { Seal::Block } else { Seal::None })?);
        }
        let StopSessions { accept, sessions, .. } = *self.head.as_ref()?;
        while self.descriptions.len() < sessions as usize {
            if let Err(error) = within(sessions, "sessions", limits::SERVER_SESSIONS).and(within(
                self.skips_in_all,
                "skip ranges",
                limits::SKIP_RANGES,
            )) {
                return Some(Err(error));
            }
            match &mut self.current {
                None if is_draft => {
                    let PacketsSent { sid, sent, .. } = source.part(DRAFT_TAIL)?;
                    self.descriptions.push(Description {
                        sid,
                        next: Some(sent).filter(|&sent| sent != UNKNOWN_COUNT),
                        skips: Vec::new(),
                    });
                }
                None => {
                    let DescriptionHeader { sid, next, skips } = source.part(Seal::None)?;
                    self.skips_in_all += u64::from(skips);
                    self.current = Some((
                        Description { sid, next: Some(next), skips: Vec::new() },
                        skips as usize,
                    ));
                }
                Some((description, count)) => {
                    fill::<SkipRange, _>(&mut description.skips, *count, source)?;
                    source.filler(
                        DescriptionHeader::SPEC.len(Layout::FULL) + skips_len(*count),
                        Seal::None,
                    )?;
                    self.descriptions
                        .extend(self.current.take().map(|(description, _)| description));
                }
            }
        }
        if !is_draft {
            source.filler(0, Seal::Block)?;
        }
        Some(Ok(Stop { accept, descriptions: std::mem::take(self).descriptions }))
    }
}

#[derive(Default)]
enum FetchStage {
    #[default]
    Ack,
    Request(RequestReader),
    Skips,
    Records,
}

#[derive(Default)]
pub struct FetchReader {
    stage: FetchStage,
    fetched: Fetched,
}

impl FetchReader {
    pub fn has_begun(&self) -> bool {
        !matches!(self.stage, FetchStage::Ack)
    }

    /// Records that have come so far, which shows that a long answer is making progress.
    pub fn records_read(&self) -> usize {
        self.fetched.records.len()
    }

    pub fn advance(&mut self, source: &mut impl Source) -> Option<Result<Fetched, TooLarge>> {
        let (edition, fetched) = (source.edition(), &mut self.fetched);
        loop {
            let counts =
                within(fetched.ack.skips, "skip ranges", limits::SKIP_RANGES).and_then(|skips| {
                    Ok((skips, within(fetched.ack.records, "records", limits::SESSION_RECORDS)?))
                });
            let (skips, records) = match counts {
                Ok(counts) => counts,
                Err(error) => return Some(Err(error)),
            };
            self.stage = match &mut self.stage {
                FetchStage::Ack => {
                    let ack: FetchAck = source.part(Seal::Block)?;
                    fetched.ack = if edition == Edition::Draft {
                        FetchAck { accept: ack.accept, ..FetchAck::default() }
                    } else {
                        ack
                    };
                    if !fetched.ack.accept.is_ok() {
                        break;
                    }
                    FetchStage::Request(RequestReader::default())
                }
                FetchStage::Request(reader) => {
                    fetched.request = reader.advance(source)?;
                    FetchStage::Skips
                }
                FetchStage::Skips if edition == Edition::Draft => {
                    fetched.ack.records = source.part::<RecordCount>(DRAFT_TAIL)?.records;
                    FetchStage::Records
                }
                FetchStage::Skips => {
                    fill::<SkipRange, _>(&mut fetched.skips, skips, source)?;
                    source.filler(skips_len(skips), Seal::Block)?;
                    FetchStage::Records
                }
                FetchStage::Records => {
                    match edition {
                        Edition::Rfc => fill::<Record, _>(&mut fetched.records, records, source)?,
                        Edition::Draft => {
                            fill::<DraftRecord, _>(&mut fetched.records, records, source)?
                        }
                    }
                    source.filler(records_len(edition, records), Seal::Block)?;
                    break;
                }
            };
        }
        Some(Ok(std::mem::take(self).fetched))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wamp::SessionKeys;
    use crate::wire::Tamper;
    use proptest::collection::vec;
    use proptest::prelude::*;

    fn any_part<M: Message + std::fmt::Debug>() -> impl Strategy<Value = M> {
        vec(any::<u8>(), 96).prop_map(|bytes| M::decode(Layout::FULL, &bytes))
    }

    /// Writes a message to an encrypted stream, and reads it back in segments.
    fn carry<T>(
        edition: Edition,
        segment: usize,
        put: impl Fn(&mut Channel),
        mut read: impl FnMut(&mut Channel) -> Option<T>,
    ) -> T {
        let (mut channel, keys) =
            (Channel::new(edition, Tamper::default()), SessionKeys { aes: [1; 16], hmac: [2; 32] });
        channel.outbound.protect(edition, &keys, [3; 16]);
        channel.inbound.protect(&keys, [3; 16]);
        put(&mut channel);
        let read = channel.outbound.take().chunks(segment).find_map(|chunk| {
            channel.inbound.push(chunk);
            read(&mut channel)
        });
        assert_eq!((channel.inbound.backlog(), channel.breakdown), (0, None));
        read.unwrap()
    }

    proptest! {
        #[test]
        fn stop_sessions_round_trips(sessions in vec((any::<[u8; 16]>(), 0..9_u32, vec(any_part(), 0..4)), 0..4), draft: bool, segment in 1..99_usize) {
            let describe = |(sid, next, skips)| Description { sid: Sid(sid), next: Some(next).filter(|&n| !draft || n > 0), skips: if draft { vec![] } else { skips } };
            let stop = Stop { accept: Accept::OK, descriptions: sessions.into_iter().map(describe).collect() };
            let (edition, mut reader) = (if draft { Edition::Draft } else { Edition::Rfc }, StopReader::default());
            prop_assert_eq!(&carry(edition, segment, |channel| stop.put(channel), |channel| reader.advance(channel)).unwrap(), &stop);
        }

        #[test]
        fn a_fetch_round_trips(head: u32, slots in vec(any_part(), 1..4), skips in vec(any_part(), 0..4), records in vec(any_part::<Record>(), 0..40), draft: bool, segment in 1..99_usize) {
            let request = SessionRequest { head: Request { packets: head, slots: slots.len() as u32, ..Request::default() }, slots };
            let (skips, records): (Vec<_>, Vec<_>) = match draft {
                true => (vec![], records.into_iter().map(|record| Record { ttl: 255, ..record }).collect()),
                false => (skips, records),
            };
            let ack = FetchAck { skips: skips.len() as u32, records: records.len() as u32, ..FetchAck::default() };
            let fetched = Fetched { ack, request, skips, records };
            let (edition, mut reader) = (if draft { Edition::Draft } else { Edition::Rfc }, FetchReader::default());
            let put = |channel: &mut Channel| {
                let mut unsent = fetched.clone().put_head(channel);
                while let Some(rest) = unsent {
                    unsent = rest.put(7, channel);
                }
            };
            prop_assert_eq!(&carry(edition, segment, put, |channel| reader.advance(channel)).unwrap(), &fetched);
        }
    }
}
