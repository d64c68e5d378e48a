//! From tests to verified kernels, many to a module.

mod cache;

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use warplab_litmus::Test;
use warplab_logs::Sass;
use warplab_ptx::Keyword;
use warplab_ptx::toolkit::{ToolError, Toolkit};

use crate::device::Binary;
use crate::harness::{self, Harness, Variant};
use crate::sass::{self, Verdict};
use cache::Cache;
pub(crate) use cache::digest;

/// Tests to a module. nvdisasm takes half a second to start, so a module should hold many.
pub const BATCH: usize = 250;
/// The name of a kernel while its text is hashed.
const UNNAMED: &str = "w$kernel";

/// How many tests to put in a module so that `count` of them keep every thread busy.
pub fn batch_size(count: usize) -> usize {
    count.div_ceil(rayon::current_num_threads()).clamp(BATCH / 8, BATCH)
}

#[derive(Clone, Debug)]
pub struct Compiler {
    toolkit: Toolkit,
    architecture: u32,
    cache: Option<Cache>,
}

/// What became of one test.
#[derive(Clone, Debug)]
pub struct Compiled {
    verdict: Verdict,
    /// `None` if nothing was assembled.
    kernel: Option<Kernel>,
}

#[derive(Clone, Debug)]
pub(crate) struct Kernel {
    pub harness: Arc<Harness>,
    pub name: String,
    pub binary: Arc<Binary>,
    pub variant: Variant,
    pub listing: String,
}

impl Compiled {
    pub fn verdict(&self) -> &Verdict {
        &self.verdict
    }

    /// How the harness presented the test to ptxas: `adjacent` or `pinned`.
    pub fn variant(&self) -> Option<&'static str> {
        Some(self.kernel.as_ref()?.variant.word())
    }

    /// Each thread's PTX beside its SASS.
    pub fn side_by_side(&self) -> Option<impl Display> {
        self.kernel.as_ref().map(|kernel| sass::side_by_side(&kernel.harness, &kernel.listing))
    }

    /// The whole kernel, as PTX and as SASS.
    pub fn texts(&self) -> Option<(String, &str)> {
        let Kernel { harness, name, variant, listing, .. } = self.kernel.as_ref()?;
        Some((harness.kernel(name, *variant), listing))
    }

    /// The only way to a kernel that a device may run.
    pub(crate) fn verified(&self) -> Option<&Kernel> {
        self.kernel.as_ref().filter(|_| self.verdict.sass == Sass::Verified)
    }
}

/// A kernel's module and listing, or why ptxas refused it.
type Assembled = Result<(Arc<Binary>, String), String>;

impl Compiler {
    /// Fails, with the reason, if the toolkit does not target `architecture`: 90 for `sm_90`.
    pub fn new(
        toolkit: Toolkit,
        architecture: u32,
        cache: Option<PathBuf>,
    ) -> Result<Compiler, String> {
        if !toolkit.architectures().contains(&architecture) {
            let known: Vec<String> =
                toolkit.architectures().iter().map(|n| format!("sm_{n}")).collect();
            let (version, known) = (toolkit.version(), known.join(", "));
            return Err(format!("CUDA {version} does not target sm_{architecture}, only {known}"));
        }
        Ok(Compiler { toolkit, architecture, cache: cache.map(|folder| Cache { folder }) })
    }

    pub fn architecture(&self) -> u32 {
        self.architecture
    }

    pub(crate) fn version(&self) -> &str {
        self.toolkit.version()
    }

    /// One result for each test, in order. A test that ptxas changes is tried in the next variant
    /// of the harness; if none helps, the result is that of the first.
    pub fn compile<'a>(
        &self,
        tests: impl IntoIterator<Item = &'a Test>,
    ) -> Result<Vec<Compiled>, ToolError> {
        let mut results = Vec::new();
        let mut open: Vec<(usize, Arc<Harness>)> = Vec::new();
        for (index, test) in tests.into_iter().enumerate() {
            let harness = Harness::new(test, self.architecture);
            let verdict = harness.as_ref().map_or_else(Verdict::unsupported, sass::is_checkable);
            open.extend(
                harness
                    .ok()
                    .filter(|_| verdict.sass == Sass::Verified)
                    .map(|h| (index, Arc::new(h))),
            );
            results.push(Compiled { verdict, kernel: None });
        }
        for &variant in Variant::ALL {
            let texts: Vec<(String, String)> =
                open.iter().map(|(_, h)| self.named(h, variant)).collect();
            let assembled =
                self.assemble(texts.iter().map(|(key, text)| (&**key, &**text)).collect())?;
            for ((index, harness), (key, _)) in std::mem::take(&mut open).into_iter().zip(&texts) {
                let compiled = match assembled[key.as_str()].clone() {
                    Err(refusal) => {
                        Compiled { verdict: Verdict::unsupported(refusal), kernel: None }
                    }
                    Ok((binary, listing)) => {
                        let verdict = sass::verify(&harness, &listing);
                        if verdict.sass != Sass::Verified {
                            open.push((index, harness.clone()));
                        }
                        let name = kernel_name(key);
                        Compiled {
                            verdict,
                            kernel: Some(Kernel { harness, name, binary, variant, listing }),
                        }
                    }
                };
                if variant == Variant::Adjacent || compiled.verdict.sass == Sass::Verified {
                    results[index] = compiled;
                }
            }
        }
        Ok(results)
    }

    fn module(&self, kernels: &[&str]) -> String {
        harness::module(self.toolkit.ptx_version(), self.architecture, kernels)
    }

    /// A kernel's key, which covers all that its machine code depends on, and its text.
    fn named(&self, harness: &Harness, variant: Variant) -> (String, String) {
        let text = harness.kernel(UNNAMED, variant);
        let key = digest(&[self.version().as_bytes(), self.module(&[&text]).as_bytes()]);
        let text = text.replacen(UNNAMED, &kernel_name(&key), 1);
        (key, text)
    }

    fn assemble<'a>(
        &self,
        mut kernels: BTreeMap<&'a str, &'a str>,
    ) -> Result<HashMap<&'a str, Assembled>, ToolError> {
        let mut done = HashMap::new();
        if let Some(cache) = &self.cache {
            let mut binaries: HashMap<String, Option<Arc<Binary>>> = HashMap::new();
            for &key in kernels.keys() {
                let Some((digest, listing)) = cache.listing(key) else { continue };
                let binary = binaries
                    .entry(digest)
                    .or_insert_with_key(|key| cache.binary(key).map(Arc::new));
                done.extend(binary.clone().map(|binary| (key, Ok((binary, listing)))));
            }
            kernels.retain(|key, _| !done.contains_key(key));
        }
        self.assemble_anew(kernels.into_iter().collect(), &mut done)?;
        Ok(done)
    }

    fn assemble_anew<'a>(
        &self,
        mut kernels: Vec<(&'a str, &'a str)>,
        done: &mut HashMap<&'a str, Assembled>,
    ) -> Result<(), ToolError> {
        if kernels.is_empty() {
            return Ok(());
        }
        let ptx = self.module(&kernels.iter().map(|&(_, text)| text).collect::<Vec<&str>>());
        let cubin = match self.toolkit.assemble(&ptx, self.architecture) {
            Ok(cubin) => cubin,
            Err(ToolError::Refused { message, .. }) => {
                let blamed = blame(&ptx, &message);
                let before = kernels.len();
                kernels.retain(|&(key, _)| {
                    let cause = blamed.get(kernel_name(key).as_str());
                    done.extend(cause.map(|cause| (key, Err(format!("ptxas refuses {cause}")))));
                    cause.is_none()
                });
                if kernels.len() < before {
                    return self.assemble_anew(kernels, done);
                }
                return self.bisect(kernels, &message, done);
            }
            Err(ToolError::Crashed { status, .. }) => return self.bisect(kernels, &status, done),
            Err(error) => return Err(error),
        };
        let disassembly = self.toolkit.disassemble(&cubin)?;
        let mut listings = sass::kernels(&disassembly);
        let binary = Arc::new(Binary::new(ptx, cubin));
        self.cache.iter().for_each(|cache| cache.keep_binary(&binary));
        for (key, _) in kernels {
            let listing = listings.remove(kernel_name(key).as_str()).unwrap_or_default();
            self.cache.iter().for_each(|cache| cache.keep_listing(key, &binary, &listing));
            done.insert(key, Ok((binary.clone(), listing)));
        }
        Ok(())
    }

    /// Finds the kernel behind a crash, or an error that names no line.
    fn bisect<'a>(
        &self,
        mut kernels: Vec<(&'a str, &'a str)>,
        message: &str,
        done: &mut HashMap<&'a str, Assembled>,
    ) -> Result<(), ToolError> {
        if let [(key, _)] = kernels[..] {
            // A toolkit that cannot assemble anything, as on a full disk, is no fault of the test.
            self.toolkit.assemble(&self.module(&[]), self.architecture)?;
            done.insert(
                key,
                Err(format!("ptxas fails on it: {}", message.lines().next().unwrap_or(""))),
            );
            return Ok(());
        }
        let second = kernels.split_off(kernels.len() / 2);
        self.assemble_anew(kernels, done)?;
        self.assemble_anew(second, done)
    }
}

fn kernel_name(key: &str) -> String {
    format!("test_{key}")
}

/// For each kernel with an error in `message`, the first bad line and what ptxas says of it.
fn blame<'a>(ptx: &'a str, message: &str) -> HashMap<&'a str, String> {
    let lines: Vec<&str> = ptx.lines().collect();
    let error = |report: &str| {
        let (place, rest) = report.split_once(", line ")?.1.split_once(';')?;
        let (severity, cause) = rest.split_once(':')?;
        let index =
            place.parse::<usize>().ok()?.checked_sub(1).filter(|_| severity.trim() != "warning")?;
        let code = lines.get(index)?.trim().trim_end_matches(';');
        let entry =
            lines[..=index].iter().rev().find_map(|line| line.strip_prefix(".visible .entry "))?;
        Some((entry.split_once('(')?.0, format!("`{code}`: {}", cause.trim())))
    };
    message.lines().rev().filter_map(error).collect()
}
