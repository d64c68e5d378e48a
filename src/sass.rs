//! `warplab sass`

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::Serialize;
use warplab_litmus::{MAX_FILE_BYTES, Test, input_files};
use warplab_logs::Sass;
use warplab_ptx::toolkit::Toolkit;
use warplab_ptx::{Diagnostic, Source};
use warplab_runner::{BATCH, Compiled, Compiler, Verdict, batch_size, check_markers, file_stem};

use crate::compiling::{CacheArgs, architecture};
use crate::output::json_line;
use crate::status::{Failure, Status};

const MAX_LISTING_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Tests, folders or @lists; also SASS listings that carry 0x07f3a markers
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Architectures, such as sm_90, or `all` that the toolkit targets
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "sm_90", value_parser = target)]
    arch: Vec<Target>,
    /// Show the PTX beside the SASS for verified tests too
    #[arg(long, conflicts_with = "json")]
    show: bool,
    /// Write each test's whole kernel here, as PTX and as SASS
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Print one JSON object for each test and architecture
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cache: CacheArgs,
}

/// `None` is every architecture.
#[derive(Clone, Copy)]
struct Target(Option<u32>);

fn target(text: &str) -> Result<Target, String> {
    (text != "all").then(|| architecture(text)).transpose().map(Target)
}

enum Input {
    Test(Box<Test>),
    Listing(Verdict),
}

#[derive(Serialize)]
struct Line<'a> {
    test: &'a str,
    file: &'a str,
    arch: Option<String>,
    verdict: Sass,
    reason: Option<&'a str>,
    variant: Option<&'a str>,
}

fn read(path: &Path) -> Result<Input, Diagnostic> {
    let name = path.display().to_string();
    let is = |extension: &str| path.extension().is_some_and(|found| found == extension);
    let source = Source::read(path, if is("litmus") { MAX_FILE_BYTES } else { MAX_LISTING_BYTES })?;
    Test::parse(&source).map(|test| Input::Test(Box::new(test))).or_else(
        |error| match check_markers(source.text()) {
            Some(verdict) => Ok(Input::Listing(verdict)),
            None if is("sass") => {
                Err(Diagnostic::in_file(name, "the listing has no 0x07f3a markers"))
            }
            None => Err(error),
        },
    )
}

fn compilers(args: &Args) -> Result<Vec<Compiler>, Failure> {
    let toolkit = Toolkit::find()?;
    let mut wanted: Vec<u32> = Vec::new();
    for Target(target) in &args.arch {
        for &architecture in target.as_ref().map_or(toolkit.architectures(), std::slice::from_ref) {
            wanted.extend((!wanted.contains(&architecture)).then_some(architecture));
        }
    }
    wanted.into_iter().map(|architecture| args.cache.compiler(&toolkit, architecture)).collect()
}

struct Printer<'a> {
    args: &'a Args,
    status: Status,
    /// Verified, optimised and unsupported.
    counts: [usize; 3],
}

impl Printer<'_> {
    fn verdict(&mut self, line: &Line) -> io::Result<()> {
        self.counts[line.verdict as usize] += 1;
        self.status.raise(match line.verdict {
            Sass::Verified => Status::Done,
            Sass::Optimised => Status::Finding,
            Sass::Unsupported => Status::Undecided,
        });
        if self.args.json {
            return json_line(&mut io::stdout(), line);
        }
        let arch = line.arch.as_deref().unwrap_or("listing");
        let reason = line.reason.map_or(String::new(), |reason| format!(": {reason}"));
        writeln!(io::stdout(), "{:11} {arch:7} {}{reason}", line.verdict.to_string(), line.test)
    }

    fn test(
        &mut self,
        file: &str,
        test: &Test,
        architecture: u32,
        compiled: &Compiled,
    ) -> Result<(), Failure> {
        let Verdict { sass: verdict, reason, .. } = compiled.verdict();
        let (arch, variant) = (Some(format!("sm_{architecture}")), compiled.variant());
        self.verdict(&Line {
            test: &test.name,
            file,
            arch,
            verdict: *verdict,
            reason: reason.as_deref(),
            variant,
        })?;
        let shown = !self.args.json && (self.args.show || *verdict != Sass::Verified);
        if let Some(code) = compiled.side_by_side().filter(|_| shown) {
            writeln!(io::stdout(), "{code}")?;
        }
        if let Some((folder, (ptx, sass))) = self.args.keep.as_ref().zip(compiled.texts()) {
            for (extension, text) in [("ptx", ptx.as_str()), ("sass", sass)] {
                let path =
                    folder.join(format!("{}.sm_{architecture}.{extension}", file_stem(&test.name)));
                let written = fs::create_dir_all(folder).and_then(|()| fs::write(&path, text));
                written.map_err(|error| Failure::unwritable(&path, &error))?;
            }
        }
        Ok(())
    }

    fn tests(
        &mut self,
        tests: &[(String, Box<Test>)],
        compilers: &[Compiler],
    ) -> Result<(), Failure> {
        let size = batch_size(tests.len() * compilers.len());
        let compile = |compiler: &Compiler| -> Result<Vec<Vec<Compiled>>, _> {
            tests
                .par_chunks(size)
                .map(|batch| compiler.compile(batch.iter().map(|(_, test)| &**test)))
                .collect()
        };
        let results = compilers.par_iter().map(compile).collect::<Result<Vec<_>, _>>()?;
        for (index, (file, test)) in tests.iter().enumerate() {
            for (compiler, batches) in compilers.iter().zip(&results) {
                self.test(
                    file,
                    test,
                    compiler.architecture(),
                    &batches[index / size][index % size],
                )?;
            }
        }
        Ok(())
    }
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let mut printer = Printer { args, status: Status::Done, counts: [0; 3] };
    let mut found: Vec<Compiler> = Vec::new();
    let mut files = input_files(&args.inputs).peekable();
    while files.peek().is_some() {
        let mut tests = Vec::new();
        for file in files.by_ref().take(BATCH * rayon::current_num_threads()) {
            match file.and_then(|path| Ok((path.display().to_string(), read(&path)?))) {
                Ok((file, Input::Test(test))) => tests.push((file, test)),
                Ok((ref file, Input::Listing(Verdict { sass, ref reason, .. }))) => {
                    let reason = reason.as_deref();
                    printer.verdict(&Line {
                        test: file,
                        file,
                        arch: None,
                        verdict: sass,
                        reason,
                        variant: None,
                    })?;
                }
                Err(error) => printer.status.raise(Failure::from(error).report()),
            }
        }
        // Listings need no toolkit.
        if !tests.is_empty() && found.is_empty() {
            found = compilers(args)?;
        }
        printer.tests(&tests, &found)?;
    }
    let [verified, optimised, unsupported] = printer.counts;
    if !args.json && verified + optimised + unsupported > 1 {
        writeln!(
            io::stderr(),
            "{verified} verified, {optimised} optimised, {unsupported} unsupported"
        )?;
    }
    Ok(printer.status)
}
