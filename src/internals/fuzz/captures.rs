//! Capture files, raw or made by damaging a recording.

use super::edit::Edit;
use super::{file_with, pick, render};
use crate::capture::{Dissector, Input};
use crate::keys::Keyring;
use crate::registry::PROTOCOLS;
use crate::report::Report;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

const FILE_HEADER_OCTETS: usize = 24;
const RECORD_HEADER_OCTETS: usize = 16;
/// Of each recording, so that one run stays short.
const FRAMES: usize = 80;

/// A recording of pcaps/, and what is done to its frames.
#[derive(Debug, arbitrary::Arbitrary)]
pub struct Damage {
    recording: u8,
    harms: Vec<(u8, Harm)>,
}

#[derive(Debug, arbitrary::Arbitrary)]
enum Harm {
    Change(Edit),
    /// As a snap length does, which keeps the original length.
    Snap(u8),
    Drop,
    CopyTo(u8),
    SwapWith(u8),
    Retime([u8; 8]),
}

#[derive(Clone)]
struct Record {
    time: [u8; 8],
    missing: usize,
    frame: Vec<u8>,
}

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("pcaps")
}

static KEYS: LazyLock<Keyring> = LazyLock::new(|| {
    let mut keys = Keyring::default();
    for name in ["lab.pfs", "udpst.keys"] {
        keys.load(&folder().join("keys").join(name)).expect("the lab's keys can be read");
    }
    keys
});

/// The header and the records of each little-endian pcap file.
static RECORDINGS: LazyLock<Vec<(Vec<u8>, Vec<Record>)>> = LazyLock::new(|| {
    let entries = folder().read_dir().expect("pcaps/ is there").flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths.iter().filter_map(|path| take_apart(std::fs::read(path).ok()?)).collect()
});

fn take_apart(mut file: Vec<u8>) -> Option<(Vec<u8>, Vec<Record>)> {
    let mut inflated = Vec::new();
    if flate2::read::GzDecoder::new(&file[..]).read_to_end(&mut inflated).is_ok() {
        file = inflated;
    }
    let (header, mut rest) = file.split_at_checked(FILE_HEADER_OCTETS)?;
    let mut records = Vec::new();
    while header[2..4] == [0xb2, 0xa1]
        && records.len() < FRAMES
        && let Some((head, after)) = rest.split_first_chunk::<RECORD_HEADER_OCTETS>()
    {
        let word = |index: usize| u32::from_le_bytes(head.as_chunks().0[index]) as usize;
        let (frame, after) = after.split_at_checked(word(2))?;
        let (time, missing) = (head.as_chunks().0[0], word(3).saturating_sub(word(2)));
        records.push(Record { time, missing, frame: frame.to_vec() });
        rest = after;
    }
    (!records.is_empty()).then(|| (header.to_vec(), records))
}

/// Any octets as a file.
pub fn capture(octets: &[u8]) {
    let (file, mut dissector) = (file_with(octets), Dissector::new(PROTOCOLS, &KEYS));
    dissector.findings.transcript = Some(Box::new(|_| {}));
    let mut input = Input::new(&[file.path().to_owned()], false).expect("it is no pipe");
    // A refusal is as good an end as any.
    let _ = dissector.read(&mut input, &mut |_, _| true);
    let (findings, mut report) = (dissector.finish().0, Report::new("dissect"));
    (report.results, report.sessions) = (findings.ledger.into_findings(), findings.sessions);
    report.totals = crate::metrics::totals(&report.sessions);
    render(&report);
}

/// A sound file whose frames are not.
pub fn reassembly(Damage { recording, harms }: Damage) {
    let (mut file, mut records) = pick(&RECORDINGS, recording).clone();
    for (index, harm) in harms {
        let len = records.len();
        let place = |index: u8| usize::from(index) % len;
        let record = &mut records[place(index)];
        match harm {
            Harm::Change(edit) => edit.apply(&mut record.frame),
            Harm::Snap(kept) => {
                record.missing += record.frame.len().saturating_sub(kept.into());
                record.frame.truncate(kept.into());
            }
            Harm::Drop if len > 1 => drop(records.remove(place(index))),
            Harm::Drop => {}
            Harm::CopyTo(other) => records.insert(place(other), records[place(index)].clone()),
            Harm::SwapWith(other) => records.swap(place(index), place(other)),
            Harm::Retime(time) => record.time = time,
        }
    }
    for Record { time, missing, frame } in records {
        let lengths = [frame.len(), frame.len() + missing].map(|len| (len as u32).to_le_bytes());
        file.extend([&time[..], lengths.as_flattened(), &frame].concat());
    }
    capture(&file);
}
