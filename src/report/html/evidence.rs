//! The packets behind one finding: their octets with the offending ones marked, and a ladder diagram.

use super::dossier::{Dossier, Exhibit, FRAMES};
use crate::conformance::{Finding, Listing};
use crate::endpoint::FrameNumber;
use crate::text;
use crate::wire::is_zero;
use std::net::SocketAddr;

const OCTETS_SHOWN: usize = 224;
const ROW_OCTETS: usize = 16;
/// Messages on a ladder before and after each of the evidence.
const CONTEXT: (usize, usize) = (3, 2);
/// Words of a finding, and the field that they are about though they do not name it.
const ALIASES: &[(&str, &[&str])] = &[
    ("hmac", &["Integrity", "authDigest"]),
    ("integrity", &["HMAC", "Integrity Zero Padding"]),
    ("digest", &["authDigest"]),
    ("ttl", &["IP header"]),
    ("dscp", &["IP header", "Type-P Descriptor", "dscpEcn"]),
    ("type-p", &["Type-P Descriptor"]),
    ("z bit", &["Error Estimate"]),
    ("s bit", &["Error Estimate"]),
    ("multiplier", &["Error Estimate", "Time Error Estimate"]),
    ("stamped", &["Timestamp"]),
    ("fraction", &["Timestamp"]),
    ("sequence number", &["lpduSeqNo", "spduSeqNo", "Seq Number"]),
    ("count", &["Sequence Number", "Number of Sessions"]),
    ("status", &["Req Status"]),
    ("code", &["cmdResponse"]),
    ("version", &["Proto Version", "protocolVer"]),
    ("delayvar", &["delayVar"]),
    ("seqerr", &["seqErr"]),
    ("address", &["Sender Address", "Receiver Address"]),
    ("iv", &["Client-IV", "Server-IV"]),
    ("slot", &["Reservation Time", "Slot Parameter"]),
];

pub struct Field {
    pub label: &'static str,
    pub value: String,
    pub is_marked: bool,
}

pub struct Row {
    pub offset: String,
    /// In hexadecimal, each with whether it is marked.
    pub octets: Vec<(String, bool)>,
}

pub struct PacketView {
    pub heading: String,
    pub rows: Vec<Row>,
    pub fields: Vec<Field>,
    pub is_marked: bool,
}

pub struct Rung {
    pub y: usize,
    pub is_rightward: bool,
    pub is_evidence: bool,
    /// Messages were left out above it.
    pub follows_gap: bool,
    pub margin: String,
    pub label: String,
}

pub struct Ladder {
    pub ends: [String; 2],
    pub rungs: Vec<Rung>,
    pub height: usize,
}

#[derive(Default)]
pub struct Evidence {
    pub packets: Vec<PacketView>,
    pub ladder: Option<Ladder>,
}

impl Evidence {
    pub fn of(finding: &Finding, dossier: &Dossier) -> Self {
        let frames: Vec<FrameNumber> = finding.frames.iter().copied().take(FRAMES).collect();
        let exhibits =
            || frames.iter().filter_map(|frame| Some((*frame, dossier.exhibits.get(frame)?)));
        let views = |words: &str| {
            exhibits()
                .flat_map(|(frame, exhibit)| views(frame, exhibit, words))
                .collect::<Vec<PacketView>>()
        };
        // What was seen says more about the place than the rule does.
        let mut packets = views(&finding.message);
        if packets.iter().all(|packet| !packet.is_marked) {
            packets = views(finding.summary);
        }
        Self { packets, ladder: ladder(&frames, dossier) }
    }
}

/// Takes a whole word or phrase, or its plural, out of `words`. Returns whether it was there.
fn take_word(words: &mut String, word: &str) -> bool {
    let (before, word) = (words.clone(), word.to_lowercase());
    let is_edge = |next: Option<char>| next.is_none_or(|c| !c.is_alphanumeric());
    let mut is_there = false;
    for (start, _) in before.match_indices(&word) {
        let rest = &before[start + word.len()..];
        if is_edge(before[..start].chars().next_back())
            && is_edge(rest.strip_prefix('s').unwrap_or(rest).chars().next())
        {
            words.replace_range(start..start + word.len(), &" ".repeat(word.len()));
            is_there = true;
        }
    }
    is_there
}

/// The labels of the fields that `words` name. Of two that overlap, the longer is meant.
fn named(listing: &Listing, words: &str) -> Vec<&'static str> {
    let mut words =
        words.to_lowercase().replace("delayvar", "delayvar ").replace("seqerr", "seqerr ");
    let mut labels: Vec<&'static str> = listing.fields.iter().map(|field| field.0).collect();
    labels.sort_by_key(|label| std::cmp::Reverse(label.len()));
    // Accept-Session is a message, and no mention of its Accept.
    for name in ["accept-session", "start-sessions", "stop-sessions", "open mode", "a command"] {
        take_word(&mut words, name);
    }
    let mut found: Vec<&'static str> = labels
        .iter()
        .copied()
        .filter(|label| take_word(&mut words, label.trim_start_matches("sisSav.")))
        .collect();
    if found.is_empty() {
        let aliases = ALIASES.iter().filter(|(word, _)| take_word(&mut words, word));
        found.extend(
            aliases.flat_map(|(_, fields)| fields.iter().filter(|field| labels.contains(field))),
        );
    }
    found
}

fn views(frame: FrameNumber, exhibit: &Exhibit, words: &str) -> Vec<PacketView> {
    let [from, to] = exhibit.ends;
    let view = |name: String, octets: &[u8], marks: &[bool], fields: Vec<Field>| {
        let row = |(index, row): (usize, &[u8])| {
            let cell = |(at, octet): (usize, &u8)| {
                (format!("{octet:02x}"), marks.get(index * ROW_OCTETS + at) == Some(&true))
            };
            Row {
                offset: format!("{:04x}", index * ROW_OCTETS),
                octets: row.iter().enumerate().map(cell).collect(),
            }
        };
        PacketView {
            heading: format!("Frame {frame}: {name}, {from} → {to}"),
            rows: octets[..octets.len().min(OCTETS_SHOWN)]
                .chunks(ROW_OCTETS)
                .enumerate()
                .map(row)
                .collect(),
            is_marked: fields.iter().any(|field| field.is_marked),
            fields,
        }
    };
    let of_listing = |listing: &Listing| {
        let (labels, lower) = (named(listing, words), words.to_lowercase());
        let is_about_zeros =
            ["not zero", "mbz", "reserved", "unused"].iter().any(|word| lower.contains(word));
        let mut marks = vec![false; listing.octets.len()];
        let mut marked = Vec::new();
        for (label, range, is_mbz) in &listing.places {
            let is_marked = if *is_mbz {
                is_about_zeros && !is_zero(&listing.octets[range.clone()])
            } else {
                labels.contains(label)
            };
            marks[range.clone()].fill(is_marked);
            marked.push((*label, is_marked));
        }
        let field = |(label, value): &(&'static str, String)| {
            let place =
                marked.iter().position(|place| place.0 == *label).map(|index| marked.remove(index));
            Field {
                label,
                value: text::printable(value),
                is_marked: place.map_or(labels.contains(label), |place| place.1),
            }
        };
        let fields = listing.fields.iter().map(field).collect();
        view(listing.message.to_owned(), &listing.octets, &marks, fields)
    };
    let mut all: Vec<PacketView> = exhibit.listings.iter().map(of_listing).collect();
    if all.iter().any(|view| view.is_marked) {
        all.retain(|view| view.is_marked);
    }
    all.truncate(2);
    all.extend(
        (all.is_empty() && exhibit.len > 0)
            .then(|| view(describe(exhibit), &exhibit.payload, &[], Vec::new())),
    );
    all
}

/// Empty for a bare acknowledgement.
fn describe(exhibit: &Exhibit) -> String {
    let mut names: Vec<&str> = exhibit.listings.iter().map(|listing| listing.message).collect();
    names.dedup();
    match exhibit.tcp {
        _ if !names.is_empty() => text::list(names.into_iter().take(2)),
        _ if exhibit.len > 0 => text::count(exhibit.len, "octet"),
        Some(tcp) if tcp.rst => "reset".to_owned(),
        Some(tcp) if tcp.fin => "close".to_owned(),
        Some(tcp) if tcp.syn && tcp.ack.is_none() => "connect".to_owned(),
        _ => String::new(),
    }
}

/// The messages around the evidence, in its own flows.
fn ladder(frames: &[FrameNumber], dossier: &Dossier) -> Option<Ladder> {
    let flows: Vec<[SocketAddr; 2]> =
        frames.iter().filter_map(|frame| Some(dossier.exhibits.get(frame)?.ends)).collect();
    let is_of_flows =
        |[from, to]: [SocketAddr; 2]| flows.contains(&[from, to]) || flows.contains(&[to, from]);
    let all: Vec<(FrameNumber, &Exhibit, String)> = (dossier.exhibits.iter())
        .filter(|(_, exhibit)| is_of_flows(exhibit.ends))
        .map(|(frame, exhibit)| (*frame, exhibit, describe(exhibit)))
        .filter(|(frame, _, label)| !label.is_empty() || frames.contains(frame))
        .collect();
    let is_near = |index: usize| {
        all[index.saturating_sub(CONTEXT.1)..all.len().min(index + CONTEXT.0 + 1)]
            .iter()
            .any(|each| frames.contains(&each.0))
    };
    let shown: Vec<usize> = (0..all.len()).filter(|&index| is_near(index)).collect();
    let ([left, right], start) = (*flows.first()?, all[*shown.first()?].1.time);
    // On one host, only the ports tell the two ends apart.
    let lefts: Vec<SocketAddr> = flows
        .iter()
        .map(|&[from, to]| if from == right || to == left { to } else { from })
        .collect();
    let is_left = |end: SocketAddr| {
        if left.ip() == right.ip() { lefts.contains(&end) } else { end.ip() == left.ip() }
    };
    let rung = |(row, &index): (usize, &usize)| {
        let (frame, exhibit, label) = &all[index];
        Rung {
            y: 52 + 30 * row,
            is_rightward: is_left(exhibit.ends[0]),
            is_evidence: frames.contains(frame),
            follows_gap: row > 0 && shown[row - 1] + 1 < index,
            margin: format!("{frame} · {}", exhibit.time - start),
            label: label.clone(),
        }
    };
    let name = |end: SocketAddr| {
        if left.ip() == right.ip() { end.to_string() } else { end.ip().to_string() }
    };
    Some(Ladder {
        ends: [name(left), name(right)],
        rungs: shown.iter().enumerate().map(rung).collect(),
        height: 44 + 30 * shown.len(),
    })
}
