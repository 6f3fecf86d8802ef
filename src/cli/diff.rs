//! `ippmspec diff`.

use super::options::Format;
use super::{Status, console};
use crate::report::diff::Diff;
use crate::report::stored::Stored;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(
    after_help = "It exits with 1 if the new report has a failure that the old one has not. Example:
  ippmspec diff firmware-7.1.json firmware-7.2.json"
)]
pub struct Arguments {
    /// A report that `--format json` has written
    old: PathBuf,
    /// A later one
    new: PathBuf,
    /// A new warning fails too
    #[arg(long)]
    strict: bool,
    /// The form of the output
    #[arg(long, value_enum, ignore_case = true, default_value_t = Format::Text)]
    format: Format,
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let diff = Diff::new(&Stored::read(&arguments.old)?, &Stored::read(&arguments.new)?);
    match arguments.format {
        Format::Text => console::print(&diff.render())?,
        Format::Json => console::print_json(&diff)?,
    }
    Ok(if diff.has_failed(arguments.strict) { Status::Failed } else { Status::Passed })
}
