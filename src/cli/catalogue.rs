//! `ippmspec list` and `ippmspec explain`.

use super::options::Format;
use super::{Status, console};
use crate::conformance::{
    Case, Check, Class, Dialect, FaultInfo, Level, Protocol, Repeat, Requirement, Role, Side,
};
use crate::registry::{self, PROTOCOLS};
use crate::report::SCHEMA;
use crate::report::text::{BOLD, WIDTH, paragraph};
use crate::text;
use anyhow::{Error, Result, bail};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    Requirements,
    Cases,
    Faults,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec list requirements twamp
  ippmspec list faults udpst --format json")]
pub struct ListArguments {
    /// What to list
    kind: Kind,
    /// Only those of this protocol
    #[arg(value_name = "PROTO", value_parser = registry::find)]
    protocol: Option<&'static Protocol>,
    /// Only those of this dialect
    #[arg(long, value_name = "NAME", requires = "protocol")]
    dialect: Option<String>,
    /// The form of the output
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec explain twamp.server.rejects-conf-sender")]
pub struct ExplainArguments {
    /// A requirement's or a case's id, or a fault's name
    id: String,
    /// The form of the output
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(serde::Serialize)]
struct Entry {
    id: String,
    protocol: &'static str,
    summary: &'static str,
    #[serde(flatten)]
    details: Details,
}

#[derive(serde::Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Details {
    Requirement {
        spec: &'static str,
        section: &'static str,
        level: Level,
        role: Role,
        dialects: Vec<&'static str>,
        /// How it is checked, or else why it cannot be.
        check: Option<&'static str>,
        untestable: Option<&'static str>,
        cases: Vec<String>,
        faults: Vec<&'static str>,
    },
    Case {
        side: Side,
        class: Class,
        repeat: Repeat,
        requirements: Vec<String>,
    },
    Fault {
        role: Role,
        requirement: String,
    },
}

/// The entries of one protocol, as far as they apply to one of `dialects`.
fn entries(protocol: &'static Protocol, dialects: &[&'static Dialect], kind: Kind) -> Vec<Entry> {
    let (cases, faults, name) = ((protocol.cases)(), (protocol.faults)(), protocol.name);
    let cite =
        |requirement: &Requirement| dialects.iter().find_map(|dialect| dialect.cite(requirement));
    let requirement = |each: &'static Requirement| {
        let (check, untestable) = match each.check {
            Check::By(how) | Check::WarnsBy(how) => (Some(how), None),
            Check::Hidden(why) => (None, Some(why)),
        };
        let details = Details::Requirement {
            spec: cite(each)?.spec,
            section: cite(each)?.section,
            level: each.level,
            role: each.role,
            dialects: protocol
                .dialects
                .iter()
                .filter(|dialect| dialect.cite(each).is_some())
                .map(|dialect| dialect.name)
                .collect(),
            check,
            untestable,
            cases: cases
                .iter()
                .filter(|case| case.covers.contains(&each))
                .map(|case| case.id(name))
                .collect(),
            faults: faults
                .iter()
                .filter(|fault| fault.trips == each)
                .map(|fault| fault.name)
                .collect(),
        };
        Some(Entry { id: each.id(name), protocol: name, summary: each.summary, details })
    };
    let case = |each: &Case| {
        let requirements: Vec<String> = each
            .covers
            .iter()
            .filter(|covered| cite(covered).is_some())
            .map(|covered| covered.id(name))
            .collect();
        let applies = each.covers.is_empty() || !requirements.is_empty();
        let details =
            Details::Case { side: each.side, class: each.class, repeat: each.repeat, requirements };
        applies.then(|| Entry { id: each.id(name), protocol: name, summary: each.summary, details })
    };
    let fault = |each: &FaultInfo| {
        let details = Details::Fault { role: each.trips.role, requirement: each.trips.id(name) };
        cite(each.trips).map(|_| Entry {
            id: each.name.to_owned(),
            protocol: name,
            summary: each.summary,
            details,
        })
    };
    match kind {
        Kind::Requirements => protocol.catalogue().into_iter().filter_map(requirement).collect(),
        Kind::Cases => cases.iter().filter_map(case).collect(),
        Kind::Faults => faults.iter().filter_map(fault).collect(),
    }
}

pub fn list(arguments: ListArguments) -> Result<Status> {
    let mut all = Vec::new();
    for protocol in arguments.protocol.as_ref().map_or(PROTOCOLS, std::slice::from_ref) {
        let chosen = arguments
            .dialect
            .as_deref()
            .map(|name| protocol.dialect(Some(name)))
            .transpose()
            .map_err(Error::msg)?;
        all.extend(entries(
            protocol,
            chosen.as_ref().map_or(protocol.dialects, std::slice::from_ref),
            arguments.kind,
        ));
    }
    let key = match arguments.kind {
        Kind::Requirements => "requirements",
        Kind::Cases => "cases",
        Kind::Faults => "faults",
    };
    match arguments.format {
        Format::Json => console::print_json(&serde_json::json!({ "schema": SCHEMA, key: all }))?,
        Format::Text => console::print(
            &all.iter()
                .map(|entry| heading(entry) + &paragraph("    ", entry.summary))
                .collect::<String>(),
        )?,
    }
    Ok(Status::Passed)
}

pub fn explain(arguments: ExplainArguments) -> Result<Status> {
    let of_protocol = |protocol: &&'static Protocol| {
        [Kind::Requirements, Kind::Cases, Kind::Faults]
            .map(|kind| entries(protocol, protocol.dialects, kind))
    };
    let all = PROTOCOLS.iter().flat_map(of_protocol).flatten();
    let (found, others): (Vec<Entry>, Vec<Entry>) =
        all.partition(|entry| entry.id.eq_ignore_ascii_case(arguments.id.trim()));
    if found.is_empty() {
        let hint = text::suggestion(&arguments.id, others.iter().map(|entry| &entry.id));
        bail!("there is no requirement, case or fault `{}`{hint}", arguments.id);
    }
    match arguments.format {
        Format::Json => {
            console::print_json(&serde_json::json!({ "schema": SCHEMA, "entries": found }))?
        }
        Format::Text => {
            console::print(&found.iter().map(description).collect::<Vec<String>>().join("\n"))?
        }
    }
    Ok(Status::Passed)
}

fn heading(entry: &Entry) -> String {
    let about = match &entry.details {
        Details::Requirement { spec, section, level, check, .. } => format!(
            "{spec} §{section}, {level}{}",
            if check.is_none() { ", not testable" } else { "" }
        ),
        Details::Case { class, .. } => format!("{class:?}").to_lowercase(),
        Details::Fault { requirement, .. } => requirement.clone(),
    };
    let is_long = entry.id.len() + about.chars().count() + 2 > WIDTH;
    format!("{BOLD}{}{BOLD:#}{}  {about}\n", entry.id, if is_long { "\n" } else { "" })
}

fn description(entry: &Entry) -> String {
    let lines: Vec<(&str, String)> = match &entry.details {
        Details::Requirement { dialects, check, untestable, cases, faults, .. } => vec![
            ("dialects", text::list(dialects)),
            ("check", text::list(check)),
            ("not testable", text::list(untestable)),
            ("cases", text::list(cases)),
            ("faults", text::list(faults)),
        ],
        Details::Case { requirements, .. } => vec![("tests", text::list(requirements))],
        Details::Fault { .. } => {
            vec![("try", format!("ippmspec check {} --sim --fault {}", entry.protocol, entry.id))]
        }
    };
    let lines = lines
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| paragraph(&format!("    {:<14}", format!("{name}:")), value));
    heading(entry) + &paragraph("    ", entry.summary) + &lines.collect::<String>()
}
