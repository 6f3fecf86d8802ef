//! `ippmspec dissect`.

use super::Status;
use super::console::{self, Activity};
use super::credentials::KeyOptions;
use super::options::{Format, positive_span};
use super::publish::ReportOptions;
use crate::capture::{CaptureError, Dissector, Reader};
use crate::conformance::Listing;
use crate::registry::PROTOCOLS;
use crate::report::{self, Report};
use crate::text;
use crate::time::Span;
use anyhow::{Context, Result, bail};
use std::cell::RefCell;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// How often the progress line is brought up to date.
const FRAMES_PER_UPDATE: u64 = 100_000;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec dissect capture.pcap --keys lab.pfs
  ippmspec dissect capture.pcapng --messages | less")]
pub struct Arguments {
    /// pcap or pcapng files, which may be gzipped; - is standard input. Several are merged by time
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Also show every message, field by field
    #[arg(short, long)]
    messages: bool,
    /// How long silence lasts before it counts as no answer
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = positive_span)]
    patience: Span,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    report: ReportOptions,
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let (publisher, mut report) = (arguments.report.open()?, Report::new("dissect"));
    let mut dissector = Dissector::new(PROTOCOLS, &arguments.keys.all()?);
    let listings = Rc::new(RefCell::new(Vec::new()));
    if arguments.messages {
        dissector.findings.transcript =
            Some(transcriber(arguments.report.format, Rc::clone(&listings)));
    }
    let activity = (!arguments.messages).then(|| Activity::new("reading".to_owned()));
    let mut readers = Vec::new();
    for path in &arguments.files {
        let mut reader = open(path).with_context(|| format!("cannot read {}", name(path)))?;
        if reader.advance().with_context(|| format!("cannot read {}", name(path)))? {
            readers.push((path, reader));
        }
    }
    while let Some(index) = (0..readers.len()).min_by_key(|&index| readers[index].1.frame.time) {
        let (path, reader) = &mut readers[index];
        dissector.frame(&reader.frame, arguments.patience);
        if let Some(activity) =
            activity.as_ref().filter(|_| dissector.frames().is_multiple_of(FRAMES_PER_UPDATE))
        {
            activity.show(format!("read {} frames", dissector.frames()));
        }
        let outcome = reader.advance();
        if let Err(error) = &outcome {
            let notice = format!(
                "{} was judged up to frame {}, because {error}",
                name(path),
                dissector.frames()
            );
            // A capture that was stopped roughly is usual. Anything else has left data unread.
            if matches!(error, CaptureError::CutOff) {
                report.notices.push(notice)
            } else {
                report.incomplete = Some(notice)
            }
        }
        if !outcome.unwrap_or(false) {
            readers.remove(index);
        }
    }
    drop(activity);
    let (findings, held_instead) = dissector.finish();
    if let Some(held) = held_instead {
        let protocols = text::list(PROTOCOLS.iter().map(|protocol| protocol.name));
        let trouble = report
            .notices
            .iter()
            .chain(&report.incomplete)
            .map(|notice| format!("; {notice}"))
            .collect::<String>();
        bail!(
            "found no exchange ({protocols}) with its start in the capture, which holds {held}{trouble}"
        );
    }
    (report.results, report.sessions) = (findings.ledger.into_findings(), findings.sessions);
    report.notices.extend(findings.notices);
    report.messages =
        (arguments.messages && arguments.report.format == Format::Json).then(|| listings.take());
    if report
        .messages
        .as_ref()
        .is_some_and(|messages| messages.len() == crate::limits::LISTED_MESSAGES)
    {
        report.notices.push(format!(
            "only the first {} messages are listed; the text form has no limit",
            crate::limits::LISTED_MESSAGES
        ));
    }
    publisher.publish(report)
}

fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".to_owned() } else { path.display().to_string() }
}

fn open(path: &Path) -> Result<Reader> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    Ok(Reader::new(source)?)
}

/// Text is printed as it comes. JSON is one object, so its messages have to be kept.
fn transcriber(format: Format, kept: Rc<RefCell<Vec<Listing>>>) -> Box<dyn FnMut(Listing)> {
    Box::new(move |listing| match format {
        // If this fails, so will printing the report, which tells the user.
        Format::Text => drop(console::print(&report::text::listing(&listing))),
        Format::Json if kept.borrow().len() < crate::limits::LISTED_MESSAGES => {
            kept.borrow_mut().push(listing)
        }
        Format::Json => {}
    })
}
