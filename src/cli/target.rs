//! The target file: what would otherwise be typed for a device each time. Its keys become the
//! options of the same names, where the command has them and the user has not given them.

use crate::conformance::Mode;
use crate::document::{self, Document};
use crate::rate::Rate;
use crate::time::Span;
use anyhow::Result;
use clap::Command;
use clap::parser::ValueSource;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;

#[derive(clap::Args)]
pub struct TargetOption {
    /// A file with a device's address, keys and limits; options on the command line win
    #[arg(long, value_name = "FILE")]
    target: Option<PathBuf>,
}

/// Read only to show mistakes at their place in the file.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(dead_code, reason = "the values are passed on as they were written")]
struct File {
    version: u32,
    name: String,
    address: String,
    dialect: String,
    mode: Vec<Mode>,
    keys: Vec<PathBuf>,
    key_id: String,
    source: Option<std::net::IpAddr>,
    interface: String,
    baseline: PathBuf,
    limits: Limits,
}

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(dead_code, reason = "the values are passed on as they were written")]
struct Limits {
    patience: Span,
    max_rate: Rate,
    max_pps: u64,
    max_sessions: u64,
    max_setups: u64,
    time_limit: Span,
    max_count: u32,
    jobs: u16,
    receiver_port: u16,
    test_ports: String,
    slow: bool,
    malformed: bool,
    exclude: Vec<String>,
}

/// The command line, with what its target file adds.
pub fn complete(command: &Command, mut words: Vec<OsString>) -> Result<Vec<OsString>> {
    let Ok(matches) = command.clone().ignore_errors(true).try_get_matches_from(&words) else {
        return Ok(words);
    };
    let Some((name, given)) = matches.subcommand() else { return Ok(words) };
    let (Some(command), Ok(Some(path))) =
        (command.find_subcommand(name), given.try_get_one::<PathBuf>("target"))
    else {
        return Ok(words);
    };
    let document = Document::read(path)?;
    let mut table: toml::Table =
        (document.parse_version::<File>(VERSION).and_then(|_| document.parse()))
            .map_err(|mistake| document.locate(mistake))?;
    if let Some(toml::Value::Table(limits)) = table.remove("limits") {
        table.extend(limits);
    }
    let is_given = |id: &str| {
        command.get_arguments().any(|each| each.get_id() == id)
            && given.value_source(id) == Some(ValueSource::CommandLine)
    };
    let has_peer = ["server", "servers", "listen", "sim"].into_iter().any(is_given);
    for (key, value) in table {
        let fits = |argument: &&clap::Arg| match key.as_str() {
            "address" => !has_peer && ["server", "servers"].contains(&argument.get_id().as_str()),
            // These are a suite's; `run` would take them for scenarios.
            "exclude" | "mode" | "jobs" if name == "run" => false,
            _ => {
                argument.get_long() == Some(&key.replace('_', "-"))
                    && (key == "exclude" || !is_given(argument.get_id().as_str()))
            }
        };
        let Some(argument) = command.get_arguments().find(fits) else { continue };
        for value in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            let mut text = OsString::from(document::scalar(value).trim());
            if matches!(key.as_str(), "keys" | "baseline") {
                text = path.parent().unwrap_or(Path::new("")).join(text).into();
            }
            match (argument.get_long(), value.as_bool()) {
                (None, _) => words.push(text),
                (Some(_), Some(false)) => {}
                (Some(long), Some(true)) => words.insert(2, format!("--{long}").into()),
                (Some(long), None) => {
                    words.insert(2, [format!("--{long}=").into(), text].join("".as_ref()))
                }
            }
        }
    }
    Ok(words)
}
