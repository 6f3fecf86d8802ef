//! `ippmspec vectors`.

use super::options::Format;
use super::{Status, console, sources};
use crate::conformance::Verdict;
use crate::report::SCHEMA;
use crate::report::text::{label, paragraph};
use crate::text;
use crate::vectors::{self, BUILT_IN, Checked};
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec vectors --slow
  ippmspec vectors mine.toml")]
pub struct Arguments {
    /// Vector files, or folders of them [default: the built-in vectors]
    #[arg(value_name = "FILE or DIR")]
    paths: Vec<PathBuf>,
    /// Also check the vectors that take seconds
    #[arg(long)]
    slow: bool,
    /// The form of the output
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let mut checked: Vec<Checked> = Vec::new();
    for source in sources::gather(&arguments.paths, &BUILT_IN)? {
        checked.extend(
            vectors::check(&source, arguments.slow).map_err(|mistake| source.locate(mistake))?,
        );
    }
    let [failed, skipped, passed] = [Verdict::Fail, Verdict::Skip, Verdict::Pass]
        .map(|verdict| checked.iter().filter(|each| each.verdict == verdict).count());
    let line = |each: &Checked| {
        let message = each.message.as_ref().map_or(String::new(), |message| format!(": {message}"));
        paragraph(
            &format!("{} ", label(each.verdict)),
            &text::printable(&format!("{}, {}{message}", each.source, each.name)),
        )
    };
    match arguments.format {
        Format::Json => {
            console::print_json(&serde_json::json!({ "schema": SCHEMA, "vectors": checked }))?
        }
        Format::Text => {
            let lines: String = checked.iter().map(line).collect();
            console::print(&format!(
                "{lines}\nVectors: {failed} failed, {skipped} skipped, {passed} passed\n"
            ))?;
        }
    }
    Ok(if failed > 0 { Status::Failed } else { Status::Passed })
}
