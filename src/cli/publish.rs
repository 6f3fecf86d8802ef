//! Judges a finished report by the user's options, and writes it wherever it is to go.

use super::invocation::Invocation;
use super::options::Format;
use super::{Status, console};
use crate::capture::Input;
use crate::document::Document;
use crate::keys::Keyring;
use crate::output::OutputFile;
use crate::report::baseline::Baseline;
use crate::report::html::Dossier;
use crate::report::{self, Report};
use anyhow::{Context, Result, anyhow};
use std::path::{Path, PathBuf};
use tempfile::{NamedTempFile, TempPath};

#[derive(clap::Args)]
#[command(next_help_heading = "Report")]
pub struct ReportOptions {
    /// The form of the report on standard output
    #[arg(long, value_enum, ignore_case = true, default_value_t = Format::Text)]
    pub format: Format,
    /// Also write the report as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Also write the report as one HTML page, with its evidence and plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Make warnings failures, so that a SHOULD fails too
    #[arg(long)]
    strict: bool,
    /// A file of known failures: only a new failure, or a known one that passes, fails the run
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Write the baseline that this run would pass with, keeping the reasons of --baseline
    #[arg(long, value_name = "FILE")]
    write_baseline: Option<PathBuf>,
    /// Also list what passed, and every session
    #[arg(short, long)]
    verbose: bool,
}

/// The places that a report goes to, opened before the work so that a bad path wastes none.
pub struct Publisher<'a> {
    options: &'a ReportOptions,
    baseline: Baseline,
    invocation: &'a Invocation,
    junit: Option<OutputFile>,
    html: Option<OutputFile>,
    new_baseline: Option<OutputFile>,
}

impl ReportOptions {
    pub fn open<'a>(&'a self, invocation: &'a Invocation) -> Result<Publisher<'a>> {
        let baseline = match self.baseline.as_deref().map(Document::read).transpose()? {
            Some(document) => {
                Baseline::parse(&document).map_err(|mistake| document.locate(mistake))?
            }
            None => Baseline::default(),
        };
        let create = |path: &Option<PathBuf>| path.as_deref().map(OutputFile::create).transpose();
        Ok(Publisher {
            options: self,
            baseline,
            invocation,
            html: create(&self.html)?,
            junit: create(&self.junit)?,
            new_baseline: create(&self.write_baseline)?,
        })
    }
}

/// A run's packets, kept until the evidence has been taken from them.
#[derive(Default)]
pub struct Spool(Option<TempPath>);

impl Spool {
    pub fn path(&self) -> Option<&Path> {
        self.0.as_deref()
    }

    pub fn attach(self, report: &mut Report, keys: &Keyring) -> Result<()> {
        if let Some(path) = self.0 {
            let mut input = Input::new(&[path.to_path_buf()], false)?;
            report.dossiers.push(Dossier::gather(report, &mut input, keys, Default::default())?);
        }
        Ok(())
    }
}

impl Publisher<'_> {
    pub fn wants_evidence(&self) -> bool {
        self.html.is_some()
    }

    pub fn spool(&self) -> Result<Spool> {
        let file = self
            .wants_evidence()
            .then(NamedTempFile::new)
            .transpose()
            .context("cannot make a temporary file")?;
        Ok(Spool(file.map(NamedTempFile::into_temp_path)))
    }

    /// Applies `--strict` and the baseline.
    pub fn judge(&self, mut report: Report) -> Report {
        if self.options.strict {
            report.make_strict();
        }
        report.unexpected_passes.clear();
        self.baseline.apply(&mut report);
        report
    }

    pub fn publish(self, report: Report) -> Result<Status> {
        let mut report = self.judge(report);
        report.totals = crate::metrics::totals(&report.sessions);
        match self.options.format {
            Format::Text => console::print(&report::text::render(&report, self.options.verbose))?,
            Format::Json => console::print_json(&report)?,
        }
        if let Some(file) = self.junit {
            file.finish_with(&report::junit::render(&report)?)?;
        }
        if let Some(file) = self.html {
            // A suite's finding is reproduced by the one case that showed it.
            let command = |case: Option<&str>| match case {
                Some(id) => self.invocation.repeat(
                    &["select", "exclude", "shard", "seeds", "baseline"],
                    &["--select", id],
                ),
                None => self.invocation.repeat(&[], &[]),
            };
            file.finish_with(&report::html::render(&report, &command)?)?;
        }
        if let Some(file) = self.new_baseline {
            file.finish_with(&self.baseline.updated(&report)?)?;
        }
        match (report.has_failed(), report.incomplete) {
            (true, _) => Ok(Status::Failed),
            (false, Some(why)) => Err(anyhow!(why)),
            (false, None) => Ok(Status::Passed),
        }
    }
}
