//! `warplab convert`

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use warplab_litmus::{Conversion, Dialect, Test, Untranslatable, input_files};
use warplab_models::{Gap, Model, Options};
use warplab_ptx::{Keyword, Source};

use crate::check::position;
use crate::output::json_line;
use crate::status::{Failure, Status};

/// How long the outcomes of a test may take to find, when they are compared with its conversion's.
const COMPARISON_TIME: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// Litmus files in any dialect, folders of them, or @lists
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,

    /// The dialect to write
    #[arg(long, value_name = "DIALECT", default_value = "gpu-ptx", value_parser = dialects())]
    to: Dialect,

    /// Write files into this folder, and not to standard output. No file is overwritten
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Print one JSON object for each test
    #[arg(long)]
    json: bool,
}

fn dialects() -> impl TypedValueParser<Value = Dialect> {
    let value = |dialect: &Dialect| {
        PossibleValue::new(dialect.word())
            .aliases((*dialect == Dialect::Dartagnan).then_some("ptx"))
    };
    PossibleValuesParser::new(Dialect::ALL.iter().map(value))
        .try_map(|word| Dialect::from_word(&word).ok_or("no such dialect"))
}

#[derive(Serialize)]
struct Record<'a> {
    test: &'a str,
    file: String,
    text: Option<&'a str>,
    out: Option<String>,
    notes: &'a [String],
    reason: Option<&'a str>,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let (model, mut status) = (Model::load(Model::BUILT_IN[0], None)?, Status::Done);
    let mut out = io::stdout().lock();
    for file in input_files(&args.inputs) {
        match file.and_then(|file| Ok((Test::read(&file)?, file))) {
            Ok((test, file)) => status.raise(convert(args, &model, &test, &file, &mut out)?),
            Err(error) => status.raise(Failure::from(error).report()),
        }
    }
    Ok(status)
}

fn convert(
    args: &Args,
    model: &Model,
    test: &Test,
    file: &Path,
    out: &mut impl Write,
) -> io::Result<Status> {
    let mut record = Record {
        test: &test.name,
        file: file.display().to_string(),
        text: None,
        out: None,
        notes: &[],
        reason: None,
    };
    let converted = test.convert(args.to).and_then(|conversion| compared(model, test, conversion));
    let mut status = Status::Done;
    match &converted {
        Ok(Conversion { text, notes }) => {
            (record.text, record.notes) = (Some(text.as_str()), notes.as_slice());
            for note in notes {
                let _ = writeln!(io::stderr(), "note: {}: {note}", file.display());
            }
            match args.out.as_deref().map(|folder| save(&args.inputs, file, folder, text)) {
                Some(Ok(path)) => record.out = Some(path.display().to_string()),
                Some(Err(failure)) => status = failure.report(),
                None if args.json => {}
                None => writeln!(out, "{text}")?,
            }
        }
        Err(Untranslatable { line, reason }) => {
            record.reason = Some(reason);
            status = Failure::bad_input(format!(
                "{}: cannot be converted: {reason}",
                position(file, *line)
            ))
            .report();
        }
    }
    if args.json {
        json_line(out, &record)?;
    }
    Ok(status)
}

/// Reads a conversion back, and refuses it if the model gives it other outcomes than the test.
fn compared(
    model: &Model,
    test: &Test,
    mut conversion: Conversion,
) -> Result<Conversion, Untranslatable> {
    let refusal = |reason: String| Untranslatable { line: 0, reason };
    let again = Test::parse(&Source::new("the conversion", conversion.text.as_str()));
    let again = again.map_err(|error| refusal(error.message().to_owned()))?;
    let options =
        Options { timeout: Some(COMPARISON_TIME), termination: true, ..Options::default() };
    let summary = |test: &Test| {
        let mut found = model
            .outcomes(test, &options)
            .ok()
            .filter(|found| !found.gaps.contains(&Gap::Timeout))?;
        // Registers may have been renamed, which reorders a state.
        found.states.iter_mut().for_each(|state| state.sort_unstable());
        found.states.sort_unstable();
        Some((found.observation(), found.terminates(), found.states))
    };
    match summary(test).and_then(|before| Some(before == summary(&again)?)) {
        Some(false) => {
            return Err(refusal(format!("it would have other outcomes under {}", model.name())));
        }
        Some(true) => {}
        None => conversion
            .notes
            .push(format!("its outcomes could not be compared under {}", model.name())),
    }
    Ok(conversion)
}

/// A file keeps its path below the folder that it was found in.
fn save(inputs: &[PathBuf], file: &Path, folder: &Path, text: &str) -> Result<PathBuf, Failure> {
    let below = inputs
        .iter()
        .filter(|input| input.is_dir())
        .find_map(|input| file.strip_prefix(input).ok());
    let below = below.filter(|below| !below.iter().any(|part| part == ".."));
    let path = folder.join(below.or(file.file_name().map(Path::new)).unwrap_or(file));
    if fs::read(&path).is_ok_and(|existing| existing == text.as_bytes()) {
        return Ok(path);
    }
    fs::create_dir_all(path.parent().unwrap_or(folder))
        .and_then(|()| fs::File::create_new(&path)?.write_all(text.as_bytes()))
        .map_err(|error| Failure::unwritable(&path, &error))?;
    Ok(path)
}
