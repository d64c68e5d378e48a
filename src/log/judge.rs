//! A memory model, as the audit and the report ask for one.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use warplab_litmus::{Condition, MAX_FILE_BYTES, Proposition, Quantifier, Test, input_files};
use warplab_logs::{Allowed, Explanation, Judge, Results};
use warplab_models::{Explanation as Answer, Gap, Goal, Model, Options, Witness};
use warplab_ptx::Source;

use crate::check::ModelArgs;
use crate::status::{Failure, Status};

const DEFAULT_TIMEOUT: NonZeroU64 = NonZeroU64::new(60).unwrap();

#[derive(clap::Args)]
pub struct JudgeArgs {
    #[command(flatten)]
    model: ModelArgs,

    /// Litmus files, folders or @lists, for the tests whose source the logs lack
    #[arg(long, value_name = "INPUT")]
    tests: Vec<PathBuf>,

    /// How often a loop that is not a spin may go round again
    #[arg(long, value_name = "N", default_value_t = Options::default().unroll)]
    unroll: u32,

    /// Leave a test undecided after this long
    #[arg(long, value_name = "SECONDS", default_value_t = DEFAULT_TIMEOUT)]
    timeout: NonZeroU64,
}

impl JudgeArgs {
    pub fn load(&self) -> Result<ModelJudge, Failure> {
        let mut judge = ModelJudge::new(self.model.load()?);
        judge.options.unroll = self.unroll;
        judge.options.timeout = Some(Duration::from_secs(self.timeout.get()));
        Ok(judge)
    }

    /// Reports the files that cannot be read, and uses the others.
    pub fn add_sources(&self, results: &mut Results) -> Status {
        let (mut tests, mut status) = (Vec::new(), Status::Done);
        for file in input_files(&self.tests) {
            let source = file.and_then(|file| Source::read(&file, MAX_FILE_BYTES));
            match source.and_then(|source| Ok((Test::parse(&source)?, source))) {
                Ok(test) => tests.push(test),
                Err(error) => status.raise(Failure::from(error).report()),
            }
        }
        results.add_sources(&tests);
        status
    }
}

pub struct ModelJudge {
    pub model: Model,
    pub options: Options,
}

impl ModelJudge {
    pub fn new(model: Model) -> ModelJudge {
        let timeout = Some(Duration::from_secs(DEFAULT_TIMEOUT.get()));
        ModelJudge { model, options: Options { timeout, ..Options::default() } }
    }

    fn ask(&self, test: &Test, outcome: &Proposition) -> Result<Answer, String> {
        let condition = Condition { quantifier: Quantifier::Exists, proposition: outcome.clone() };
        let test = Test { condition, ..test.clone() };
        self.model.explain(&test, Goal::Condition, &self.options).map_err(|error| error.reason)
    }
}

impl Judge for ModelJudge {
    fn name(&self) -> &str {
        self.model.name()
    }

    fn allowed(&self, test: &Test) -> Result<Allowed, String> {
        let outcomes = self.model.outcomes(test, &self.options).map_err(|error| error.reason)?;
        let incomplete = outcomes.gaps.first().map(Gap::to_string);
        Ok(Allowed { states: outcomes.states.into_iter().collect(), incomplete })
    }

    fn witness(&self, test: &Test, outcome: &Proposition) -> Option<String> {
        match self.ask(test, outcome) {
            Ok(Answer::Allowed(witness)) => Some(witness.svg()),
            _ => None,
        }
    }

    fn explain(&self, test: &Test, outcome: &Proposition) -> Explanation {
        match self.ask(test, outcome) {
            Ok(Answer::Forbidden { axiom, witness }) => {
                Explanation { axiom: Some(axiom), cycle: cycle(&witness), svg: Some(witness.svg()) }
            }
            Ok(Answer::Impossible) => Explanation::default(),
            _ => {
                Explanation { axiom: Some("(not identified)".to_owned()), ..Explanation::default() }
            }
        }
    }
}

/// Such as `P0: W x=1 -po-> P0: R y=0 -fr-> ...`, which reads without the drawing.
fn cycle(witness: &Witness) -> Option<String> {
    let event = |index: usize| {
        let event = &witness.events[index];
        let owner = event.site.map_or("initial".to_owned(), |site| format!("P{}", site.thread));
        format!("{owner}: {}", event.label)
    };
    let mut at = witness.highlighted.first()?.from;
    let mut text = event(at);
    for edge in &witness.highlighted {
        if edge.from != at {
            text += &format!(", {}", event(edge.from));
        }
        text += &format!(" -{}-> {}", edge.name, event(edge.to));
        at = edge.to;
    }
    Some(text)
}
