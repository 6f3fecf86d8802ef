//! What a page shows beyond the report: the packets behind its findings, and each session over time.
//! It is taken from the capture in a second reading, once the findings are known.

use super::series::Series;
use crate::capture::{Dissector, Input, Scope, TcpHeader};
use crate::conformance::{Listing, Packet, Verdict};
use crate::endpoint::FrameNumber;
use crate::keys::Keyring;
use crate::registry::PROTOCOLS;
use crate::report::Report;
use crate::time::WallTime;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;

/// Findings that get their packets, and the frames of each.
pub const FINDINGS: usize = 100;
pub const FRAMES: usize = 3;
/// How far from such a frame its neighbours are looked for.
const NEIGHBOURHOOD: u64 = 60;
/// Of each packet.
const OCTETS: usize = 256;
const MESSAGES_PER_FRAME: usize = 8;
/// Sessions that are plotted.
pub const PLOTS: usize = 12;

#[derive(Debug)]
pub struct Exhibit {
    pub time: WallTime,
    pub ends: [SocketAddr; 2],
    pub tcp: Option<TcpHeader>,
    pub payload: Vec<u8>,
    pub len: usize,
    pub listings: Vec<Listing>,
}

#[derive(Debug, Default)]
pub struct Dossier {
    pub scenario: Option<String>,
    pub exhibits: BTreeMap<FrameNumber, Exhibit>,
    /// By the frame of their session.
    pub series: BTreeMap<FrameNumber, Series>,
}

impl Dossier {
    pub fn gather(
        report: &Report,
        input: &mut Input,
        keys: &Keyring,
        scope: Scope,
    ) -> anyhow::Result<Self> {
        let mut blamed: Vec<_> =
            report.results.iter().filter(|result| result.verdict <= Verdict::Warn).collect();
        blamed.sort_by_key(|result| result.verdict);
        let frames =
            blamed.into_iter().take(FINDINGS).flat_map(|result| result.frames.iter().take(FRAMES));
        let wanted: BTreeSet<FrameNumber> = frames.copied().collect();
        let mut longest: Vec<_> = report
            .sessions
            .iter()
            .filter(|session| session.capacity.is_none() && session.sent > Some(1))
            .collect();
        longest.sort_by_key(|session| std::cmp::Reverse(session.sent));
        let dossier = Rc::new(RefCell::new(Self {
            scenario: report.scenarios.first().map(|scenario| scenario.name.clone()),
            exhibits: BTreeMap::new(),
            series: longest
                .iter()
                .take(PLOTS)
                .map(|session| (session.frame, Series::default()))
                .collect(),
        }));
        let ([for_records, for_listings, for_packets], mut dissector) =
            ([(); 3].map(|()| Rc::clone(&dossier)), Dissector::new(PROTOCOLS, keys));
        dissector.scope = scope;
        dissector.findings.records = Some(Box::new(move |record| {
            for_records
                .borrow_mut()
                .series
                .entry(record.session)
                .and_modify(|series| series.add(&record));
        }));
        if !wanted.is_empty() {
            dissector.findings.transcript = Some(Box::new(move |listing| {
                let mut dossier = for_listings.borrow_mut();
                let exhibit = dossier.exhibits.get_mut(&listing.frame);
                exhibit
                    .filter(|exhibit| exhibit.listings.len() < MESSAGES_PER_FRAME)
                    .into_iter()
                    .for_each(|exhibit| exhibit.listings.push(listing.clone()));
            }));
            dissector.witness = Some(Box::new(move |packet: &Packet<'_>, tcp| {
                let frame = packet.seen.frame;
                if wanted
                    .range(frame.saturating_sub(NEIGHBOURHOOD)..=frame + NEIGHBOURHOOD)
                    .next()
                    .is_some()
                {
                    let (ends, payload) = (
                        [packet.source, packet.destination],
                        packet.payload[..packet.payload.len().min(OCTETS)].to_vec(),
                    );
                    let exhibit = Exhibit {
                        time: packet.seen.time,
                        ends,
                        tcp,
                        payload,
                        len: packet.len,
                        listings: Vec::new(),
                    };
                    for_packets.borrow_mut().exhibits.insert(frame, exhibit);
                }
            }));
        }
        if !longest.is_empty() || dissector.witness.is_some() {
            dissector.read(input, &mut |_, _| true)?;
            dissector.finish();
        }
        Ok(dossier.take())
    }
}
