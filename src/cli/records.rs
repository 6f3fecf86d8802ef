//! The files that take each packet's record.

use crate::capture::Dissector;
use crate::metrics::PacketRecord;
use crate::output::OutputFile;
use crate::report::records;
use anyhow::Result;
use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

#[derive(clap::Args)]
#[command(next_help_heading = "Report")]
pub struct RecordOptions {
    /// Write each test packet's record as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// The same as JSON Lines
    #[arg(long, value_name = "FILE")]
    jsonl: Option<PathBuf>,
}

pub struct RecordFiles(Rc<RefCell<[Option<OutputFile>; 2]>>);

impl RecordOptions {
    pub fn is_given(&self) -> bool {
        self.csv.is_some() || self.jsonl.is_some()
    }

    /// The CSV file gets the first so many columns.
    pub fn attach(&self, dissector: &mut Dissector, columns: usize) -> Result<RecordFiles> {
        let create = |path: &Option<PathBuf>| path.as_deref().map(OutputFile::create).transpose();
        let (mut csv, jsonl) = (create(&self.csv)?, create(&self.jsonl)?);
        csv.iter_mut().for_each(|file| {
            file.append((records::COLUMNS[..columns].join(",") + "\n").as_bytes())
        });
        let files = Rc::new(RefCell::new([csv, jsonl]));
        let shared = Rc::clone(&files);
        let write = move |record: PacketRecord| {
            let [csv, jsonl] = &mut *shared.borrow_mut();
            csv.iter_mut()
                .for_each(|file| file.append(records::csv_line(&record, columns).as_bytes()));
            jsonl.iter_mut().for_each(|file| file.append(records::json_line(&record).as_bytes()));
        };
        if self.is_given() {
            dissector.findings.records = Some(Box::new(write));
        }
        Ok(RecordFiles(files))
    }
}

impl RecordFiles {
    pub fn commit(self) -> Result<()> {
        Ok(self.0.take().into_iter().flatten().try_for_each(OutputFile::commit)?)
    }
}
