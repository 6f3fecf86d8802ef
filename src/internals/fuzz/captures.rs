//! Capture files, raw or made by damaging a recording.

use super::edit::Edit;
use super::{file_with, pick, render};
use crate::capture::{Dissector, Frame, Input};
use crate::keys::Keyring;
use crate::registry::PROTOCOLS;
use crate::report::Report;
use crate::time::WallTime;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapTsResolution, PcapWriter, RawPcapPacket};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Of each recording, so that one run stays short.
const FRAMES: u64 = 80;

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
    Retime(i64),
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

/// The first frames of each file that is a capture.
static RECORDINGS: LazyLock<Vec<Vec<Frame>>> = LazyLock::new(|| {
    let entries = folder().read_dir().expect("pcaps/ is there").flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths.into_iter().filter_map(first_frames).collect()
});

fn first_frames(path: PathBuf) -> Option<Vec<Frame>> {
    let mut frames = Vec::new();
    let mut keep = |number: u64, frame: &Frame| {
        frames.push(frame.clone());
        number < FRAMES
    };
    Input::new(&[path], false).ok()?.read(&mut keep).ok()?;
    (!frames.is_empty()).then_some(frames)
}

fn pcap_of(link: DataLink, frames: &[Frame]) -> Vec<u8> {
    let header = PcapHeader {
        datalink: link,
        ts_resolution: PcapTsResolution::NanoSecond,
        ..PcapHeader::default()
    };
    let mut writer = PcapWriter::with_header(Vec::new(), header).expect("it is in memory");
    for Frame { time: WallTime(nanos), original_len, data, .. } in frames {
        let record = RawPcapPacket {
            ts_sec: (nanos / 1_000_000_000) as u32,
            ts_frac: (nanos % 1_000_000_000) as u32,
            incl_len: data.len() as u32,
            orig_len: *original_len as u32,
            data: data.into(),
        };
        writer.write_raw_packet(&record).expect("it is in memory");
    }
    writer.into_inner()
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
    let mut frames = pick(&RECORDINGS, recording).clone();
    for (index, harm) in harms {
        let len = frames.len();
        let place = |index: u8| usize::from(index) % len;
        let frame = &mut frames[place(index)];
        match harm {
            Harm::Change(edit) => {
                let missing = frame.original_len.saturating_sub(frame.data.len());
                edit.apply(&mut frame.data);
                frame.original_len = frame.data.len() + missing;
            }
            Harm::Snap(kept) => frame.data.truncate(kept.into()),
            Harm::Drop if len > 1 => drop(frames.remove(place(index))),
            Harm::Drop => {}
            Harm::CopyTo(other) => frames.insert(place(other), frames[place(index)].clone()),
            Harm::SwapWith(other) => frames.swap(place(index), place(other)),
            Harm::Retime(nanos) => frame.time = WallTime(nanos),
        }
    }
    capture(&pcap_of(frames[0].link, &frames));
}
