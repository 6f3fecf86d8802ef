//! `ippmspec dissect`.

use super::Status;
use super::console::{self, Activity};
use super::credentials::KeyOptions;
use super::interrupt::Interrupt;
use super::invocation::Invocation;
use super::options::Format;
use super::publish::ReportOptions;
use super::records::RecordOptions;
use super::scope::ScopeOptions;
use crate::capture::{Comments, Dissector, Input, Writer};
use crate::conformance::{Listing, Verdict};
use crate::endpoint::FrameNumber;
use crate::registry::PROTOCOLS;
use crate::report::html::Dossier;
use crate::report::{self, Report, records};
use crate::{limits, text};
use anyhow::{Result, bail};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Instant;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec dissect capture.pcap --keys lab.pfs --html report.html
  ippmspec dissect capture.pcapng --messages | less
  ippmspec dissect ring-*.pcap.zst --host 192.0.2.1 --annotate for-wireshark.pcapng --csv packets.csv
  tcpdump -i any -U -w - | ippmspec dissect -")]
pub struct Arguments {
    /// pcap or pcapng files, plain, gzip or zstd; - is standard input. Several are merged by time
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Also show every message, field by field
    #[arg(short, long)]
    messages: bool,
    /// Write the capture as pcapng, with findings and decrypted fields as packet comments
    #[arg(long, value_name = "FILE")]
    annotate: Option<PathBuf>,
    #[command(flatten)]
    scope: ScopeOptions,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    report: ReportOptions,
    #[command(flatten)]
    records: RecordOptions,
}

/// Where decoded messages go. Text is printed as it comes; JSON is one object, so they are kept.
#[derive(Default)]
struct Transcript {
    is_printed: bool,
    kept: Option<Vec<Listing>>,
    comments: Option<Comments>,
}

impl Transcript {
    fn take(&mut self, listing: Listing) {
        if let Some(comments) = &mut self.comments {
            let fields = listing.fields.iter().map(|(name, value)| format!("\n{name}: {value}"));
            comments.add(
                listing.frame,
                &(listing.message.to_owned() + &fields.collect::<String>()),
                true,
            );
        }
        if self.is_printed {
            // If this fails, so will printing the report, which tells the user.
            drop(console::print(&report::text::listing(&listing)));
        }
        self.kept
            .iter_mut()
            .filter(|kept| kept.len() < limits::LISTED_MESSAGES)
            .for_each(|kept| kept.push(listing.clone()));
    }
}

/// Shows what is found in a pipe as it happens.
struct Ticker {
    format: Format,
    shown: BTreeSet<(String, String)>,
    next: Instant,
}

impl Ticker {
    fn tick(&mut self, dissector: &Dissector, activity: &Activity) {
        let began = Instant::now();
        if began < self.next {
            return;
        }
        let blamed = dissector.glance().into_iter().filter(|each| each.verdict <= Verdict::Warn);
        for finding in
            blamed.filter(|each| self.shown.insert((each.id.clone(), each.party.clone())))
        {
            let line = report::text::early(&finding);
            activity.suspend(|| match self.format {
                Format::Text => drop(console::print(&line)),
                Format::Json => console::note(line.trim_end()),
            });
        }
        // With very many sessions, looking must not become the main work.
        self.next =
            began + began.elapsed().saturating_sub(std::time::Duration::from_millis(20)) * 10;
    }
}

pub fn run(arguments: Arguments, invocation: &Invocation) -> Result<Status> {
    let (publisher, keys, format) =
        (arguments.report.open(invocation)?, arguments.keys.all()?, arguments.report.format);
    let annotated =
        arguments.annotate.as_deref().map(|path| Writer::create(&[path])).transpose()?;
    let is_read_again = annotated.is_some()
        || publisher.wants_evidence()
        || arguments.scope.takes_a_first_reading();
    let (mut input, activity) =
        (Input::new(&arguments.files, is_read_again)?, Activity::new("reading".to_owned()));
    let (scope, mut dissector) =
        (arguments.scope.scope(&mut input, &keys)?, Dissector::new(PROTOCOLS, &keys));
    dissector.scope = scope.clone();
    let records = arguments.records.attach(&mut dissector, records::COLUMNS.len())?;
    let transcript = Rc::new(RefCell::new(Transcript {
        is_printed: arguments.messages && format == Format::Text,
        kept: (arguments.messages && format == Format::Json).then(Vec::new),
        comments: annotated.as_ref().map(|_| Comments::new()).transpose()?,
    }));
    if arguments.messages || annotated.is_some() {
        let shared = Rc::clone(&transcript);
        dissector.findings.transcript =
            Some(Box::new(move |listing| shared.borrow_mut().take(listing)));
    }
    if transcript.borrow().is_printed {
        activity.hide();
    }
    let (interrupt, mut ticker) = (
        Interrupt::watch()?,
        input.has_pipe().then(|| Ticker { format, shown: BTreeSet::new(), next: Instant::now() }),
    );
    let reading =
        dissector.read(&mut input, &mut |frames: FrameNumber, dissector: &Dissector| {
            activity.show(format!("read {frames} frames"));
            ticker.iter_mut().for_each(|ticker| ticker.tick(dissector, &activity));
            // A file is judged to its end for the exit status; a pipe may have none.
            !(interrupt.has_come() || (ticker.is_some() && console::is_unread()))
        })?;
    let (findings, held_instead) = dissector.finish();
    if let Some(held) = held_instead {
        let protocols = text::list(PROTOCOLS.iter().map(|protocol| protocol.name));
        let trouble: String = reading
            .notices
            .iter()
            .chain(&reading.incomplete)
            .map(|notice| format!("; {notice}"))
            .collect();
        bail!(
            "found no exchange ({protocols}) with its start in the capture, which holds {held}{trouble}"
        );
    }
    let (mut report, Transcript { kept, comments, .. }) =
        (Report::new("dissect"), transcript.take());
    (report.results, report.sessions) = (findings.ledger.into_findings(), findings.sessions);
    (report.notices, report.incomplete, report.messages) =
        (reading.notices, reading.incomplete, kept);
    report.notices.extend(findings.notices);
    if report.messages.as_ref().is_some_and(|messages| messages.len() == limits::LISTED_MESSAGES) {
        report.notices.push(format!(
            "only the first {} messages are listed; the text form has no limit",
            limits::LISTED_MESSAGES
        ));
    }
    let is_judged = report.results.iter().any(|result| result.verdict != Verdict::Inconclusive);
    if !is_judged
        && report.sessions.is_empty()
        && let Some(first) = report.results.first()
    {
        report.incomplete.get_or_insert(format!("nothing could be judged; {}", first.message));
    }
    records.commit()?;
    activity.show("writing".to_owned());
    if let Some((comments, writer)) = comments.zip(annotated) {
        annotate(&mut report, comments, &mut input, writer)?;
    }
    if publisher.wants_evidence() {
        report.dossiers.push(Dossier::gather(&report, &mut input, &keys, scope)?);
    }
    drop(activity);
    publisher.publish(report)
}

fn annotate(
    report: &mut Report,
    mut comments: Comments,
    input: &mut Input,
    writer: Writer,
) -> Result<()> {
    for result in report.results.iter().filter(|result| result.verdict <= Verdict::Inconclusive) {
        let verdict = result.verdict.to_string().to_uppercase();
        let comment = format!(
            "{verdict} {} ({} §{}): {}",
            result.id, result.spec, result.section, result.message
        );
        result.frames.iter().for_each(|&frame| comments.add(frame, &comment, false));
    }
    if comments.is_full {
        report.notices.push(format!(
            "only the first {} messages have their fields as comments",
            limits::PACKET_COMMENTS
        ));
    }
    comments.write(input, writer)
}
