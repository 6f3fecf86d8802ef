//! The fuzz targets. Each takes any input, and must neither panic nor hang.

mod captures;
mod edit;
mod machines;
mod texts;

pub use captures::{Damage, capture, reassembly};
pub use machines::{Exchange, client, server};
pub use texts::{Rewrite, keys, scenario};

use crate::registry::PROTOCOLS;
use crate::wire::Layout;

/// Octets, and which message of which protocol they are taken for.
#[derive(Debug, arbitrary::Arbitrary)]
pub struct Message {
    protocol: u8,
    message: u8,
    layout: u8,
    octets: Vec<u8>,
}

/// Every fixed-size message, at any length. The other targets reach those of variable size.
pub fn decoders(Message { protocol, message, layout, octets }: Message) {
    let protocol = pick(PROTOCOLS, protocol);
    let specs: Vec<_> = protocol.messages.iter().copied().flatten().collect();
    let (spec, layout) = (pick(&specs, message), Layout(usize::from(layout % 4)));
    (protocol.is_signal)(&octets);
    for (_, value) in spec.listing(layout, &octets) {
        assert!(!value.contains(char::is_control), "{value:?} could steer a terminal");
    }
    if octets.iter().all(|&octet| octet == 0) {
        assert_eq!(spec.dirty_mbz(layout, &octets), None);
    } else {
        spec.dirty_mbz(layout, &octets);
    }
}

fn pick<T>(all: &[T], index: impl Into<usize>) -> &T {
    &all[index.into() % all.len()]
}

fn file_with(octets: &[u8]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().expect("a temporary file can be made");
    std::fs::write(file.path(), octets).expect("and written");
    file
}

/// Every form of the report has to be made, whatever it holds.
fn render(report: &crate::report::Report) {
    crate::report::text::render(report, true);
    crate::report::junit::render(report).expect("JUnit can be made");
    serde_json::to_string(report).expect("JSON can be made");
}

#[cfg(test)]
mod tests;
