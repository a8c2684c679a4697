//! `control report`: builds a run's report again from its folder.

use std::path::PathBuf;
use std::process::ExitCode;

use dadtkv_report::Run;

use crate::output;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The run's folder, which has its history.jsonl
    folder: PathBuf,
    /// Print the report's path as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(Arguments { folder, json }: Arguments) -> anyhow::Result<ExitCode> {
    let run = Run::read(&folder)?;
    let path = run.write_report()?;
    let is_good = run.is_strictly_serializable();
    match json {
        true => output::print(output::json(
            &serde_json::json!({"report": path.to_string_lossy(), "strictlySerializable": is_good}),
        )?)?,
        false => output::print(path.display())?,
    };
    if is_good == Some(false) {
        output::note(
            "The history is not strictly serializable. The report leads to the transactions at fault.",
        );
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}
