//! Shows a campaign as it runs.

use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use warplab_logs::{Record, counted};
use warplab_runner::{Event, Setting, Sighting};

use super::Summary;
use crate::output::{json_line, tell, warn};

/// How often progress is written where there is no terminal to draw bars on.
const LINE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Progress {
    bars: MultiProgress,
    verified: ProgressBar,
    finished: ProgressBar,
    /// The flags that name the model.
    model: Vec<String>,
    json: bool,
    state: Mutex<State>,
}

struct State {
    summary: Summary,
    resumed: usize,
    last_line: Instant,
}

/// A word as a POSIX shell would need it.
fn quoted(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "+,-./:=@_".contains(c);
    if word.chars().all(is_plain) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

impl Progress {
    pub fn new((model, bell): (Option<&str>, Option<&Path>), json: bool) -> Progress {
        let bars = MultiProgress::new();
        let style =
            ProgressStyle::with_template("{prefix:>9} {bar:30} {pos}/{len} {eta} {wide_msg}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let [verified, finished] = ["verifying", "running"]
            .map(|name| bars.add(ProgressBar::new(0).with_style(style.clone()).with_prefix(name)));
        let flags = [
            model.map(|model| format!("--model={model}")),
            bell.map(|bell| format!("--bell={}", bell.display())),
        ];
        let state = State { summary: Summary::default(), resumed: 0, last_line: Instant::now() };
        Progress {
            bars,
            verified,
            finished,
            model: flags.into_iter().flatten().collect(),
            json,
            state: Mutex::new(state),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn record(&self, record: &Record) {
        self.state().summary.add(record);
        if self.json {
            // A reader that has gone is no reason to stop: the log has every record.
            let _ = self.bars.suspend(|| json_line(&mut io::stdout().lock(), record));
        }
    }

    pub fn observe(&self, event: Event) {
        match event {
            Event::Resumed(record) => {
                self.state().resumed += 1;
                self.record(record);
            }
            Event::Planned(records) => {
                match (self.state().resumed, records) {
                    (0, _) => {}
                    (_, 0) => tell(
                        "The log has all of these runs. For more, raise the budget or change --seed.",
                    ),
                    (done, _) => {
                        tell(format!("Resuming after {} in the log.", counted(done, "record")))
                    }
                }
                self.verified.set_length(records as u64);
                self.finished.set_length(records as u64);
            }
            Event::Compiled(records) => self.verified.inc(records as u64),
            Event::Unjudged(entry, cause) => {
                self.bars.suspend(|| {
                    warn(format!("the model cannot judge {}: {cause}", entry.test.name))
                });
            }
            Event::Forbidden(sighting) => self.bars.suspend(|| {
                let Sighting { entry, state, device, .. } = sighting;
                // Two devices must not mix their lines.
                let _turn = io::stderr().lock();
                tell(format!("FORBIDDEN: {} on {device} ended in {state}", entry.test.name));
                tell(format!("  repeat: {}", self.repeat(sighting)));
            }),
            Event::Finished(record) => {
                self.record(record);
                self.finished.set_message(warplab_logs::printable(&record.test).into_owned());
                self.finished.inc(1);
                let mut state = self.state();
                if self.bars.is_hidden() && state.last_line.elapsed() > LINE_INTERVAL {
                    state.last_line = Instant::now();
                    tell(format!(
                        "{} of {} done",
                        self.finished.position(),
                        self.finished.length().unwrap_or(0)
                    ));
                }
            }
            _ => {}
        }
    }

    /// The command that makes the same launches, up to the one that showed the state.
    fn repeat(&self, sighting: &Sighting) -> String {
        let Sighting { entry, device, architecture, setting, seed, runs, kind, .. } = sighting;
        let file = entry.file.as_deref().unwrap_or(Path::new(&entry.test.name));
        let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
        let mut words = vec!["warplab run".to_owned(), quoted(&file.display().to_string())];
        words.push(format!(
            "--device {device} --arch sm_{architecture} --runs {runs} --seed {seed}"
        ));
        words.extend(self.model.iter().map(|flag| quoted(flag)));
        let usual = Setting::new(*kind, &[]);
        let changed = setting.entries().zip(usual.entries()).filter(|(ours, usual)| ours != usual);
        words.extend(changed.map(|((key, value), _)| format!("--stress {key}={value}")));
        words.join(" ")
    }

    pub fn finish(self) -> Summary {
        self.verified.finish_and_clear();
        self.finished.finish_and_clear();
        self.state.into_inner().unwrap_or_else(PoisonError::into_inner).summary
    }
}
