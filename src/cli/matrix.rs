//! `ippmspec matrix`.

use super::{Status, console};
use crate::output::OutputFile;
use crate::report::matrix::Matrix;
use crate::report::stored::Stored;
use anyhow::Result;
use askama::Template;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Example:
  ippmspec matrix vendor-a.json 'Vendor B 7.2=b.json' --html matrix.html")]
pub struct Arguments {
    /// Reports that `--format json` has written, each perhaps after a name for its column and =
    #[arg(value_name = "[NAME=]FILE", required = true, num_args = 1..=16)]
    reports: Vec<PathBuf>,
    /// Also write the whole matrix as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn read(argument: &Path) -> Result<Stored> {
    let named =
        argument.to_str().and_then(|text| text.split_once('=')).filter(|_| !argument.exists());
    let stem = argument.file_stem().unwrap_or_default().to_string_lossy();
    let (name, path) = named.map_or((&*stem, argument), |(name, path)| (name, Path::new(path)));
    Ok(Stored { name: name.to_owned(), ..Stored::read(path)? })
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let reports: Vec<Stored> =
        arguments.reports.iter().map(|argument| read(argument)).collect::<Result<_>>()?;
    let matrix = Matrix::new(&reports);
    if let Some(path) = &arguments.html {
        OutputFile::create(path)?.finish_with(&matrix.render()?)?;
    }
    console::print(&matrix.text()).map(|()| Status::Passed)
}
