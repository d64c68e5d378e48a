//! What LISA's tags and scope names mean in PTX, where that is obvious.

use warplab_ptx::{Fence, Instruction, Keyword, MembarLevel, Name, Op, Ordering, Scope};

use crate::{Action, Level};

/// The level that a LISA scope stands for, under its CUDA, OpenCL or HSA name.
pub fn scope_level(name: &str) -> Option<Level> {
    match name {
        "wave" | "sg" | "sub_group" | "subgroup" => Some(Level::Warp),
        "wg" | "work_group" | "workgroup" => Some(Level::Cta),
        "gl" | "dev" | "agent" => Some(Level::Device),
        "all" | "all_svm_devices" => Some(Level::System),
        _ => Level::from_word(name),
    }
}

fn scope(tag: &str) -> Option<Scope> {
    Scope::ALL.iter().copied().find(|&scope| Some(Level::from(scope)) == scope_level(tag))
}

/// The ordering that a LISA tag stands for.
pub fn tag_ordering(tag: &str) -> Option<Ordering> {
    match tag {
        "na" | "plain" | "ordinary" => Some(Ordering::Weak),
        "rlx" => Some(Ordering::Relaxed),
        "acq" => Some(Ordering::Acquire),
        "rel" => Some(Ordering::Release),
        "acqrel" | "acq-rel" | "ar" => Some(Ordering::AcqRel),
        "seq_cst" => Some(Ordering::Sc),
        _ => Ordering::from_word(tag),
    }
}

fn qualifiers(tags: &[Name]) -> Result<(Option<Ordering>, Option<Scope>), String> {
    let (mut found_ordering, mut found_scope) = (None, None);
    for tag in tags {
        let repeated = match (tag_ordering(tag), scope(tag)) {
            (Some(ordering), _) => found_ordering.replace(ordering).is_some(),
            (_, Some(scope)) => found_scope.replace(scope).is_some(),
            _ => return Err(format!("the tag `{tag}` has no meaning in PTX")),
        };
        if repeated {
            return Err("PTX allows one ordering and one scope on an instruction".to_owned());
        }
    }
    Ok((found_ordering, found_scope))
}

/// A fence with only a scope is a `membar`. An ordering without a scope covers the system.
fn fence(tags: &[Name]) -> Result<Fence, String> {
    match qualifiers(tags)? {
        (None, Some(Scope::Cta)) => Ok(Fence::Membar(MembarLevel::Cta)),
        (None, Some(Scope::Gpu)) => Ok(Fence::Membar(MembarLevel::Gl)),
        (None, Some(Scope::Sys)) => Ok(Fence::Membar(MembarLevel::Sys)),
        (None, Some(scope)) => Ok(Fence::Thread { ordering: Some(Ordering::Sc), scope }),
        (Some(ordering), scope) if ordering.acquires() || ordering.releases() => {
            Ok(Fence::Thread { ordering: Some(ordering), scope: scope.unwrap_or(Scope::Sys) })
        }
        (Some(ordering), _) => Err(format!("PTX has no {ordering} fence")),
        (None, None) => Err("a fence without tags has no meaning in PTX".to_owned()),
    }
}

/// An access with only a scope is relaxed.
fn access(tags: &[Name], plain: &Instruction) -> Result<Instruction, String> {
    use Ordering::{AcqRel, Acquire, Relaxed, Release, Volatile, Weak};
    let (ordering, scope) = qualifiers(tags)?;
    let (kind, allowed) = match plain.op {
        Op::Load { .. } => ("load", [Weak, Volatile, Relaxed, Acquire]),
        Op::Store { .. } => ("store", [Weak, Volatile, Relaxed, Release]),
        _ => ("atomic", [Relaxed, Acquire, Release, AcqRel]),
    };
    let ordering = ordering.unwrap_or(Relaxed);
    if !allowed.contains(&ordering) {
        return Err(format!("PTX has no {ordering} {kind}"));
    }
    let mut code = plain.clone();
    if let Some(access) = code.op.access_mut() {
        access.ordering = Some(ordering);
        access.scope = (ordering >= Relaxed).then(|| scope.unwrap_or(Scope::Sys));
    }
    Ok(code)
}

impl Action {
    /// The PTX instruction that a LISA access or fence stands for, or why there is none.
    /// `None` for an action without tags.
    pub fn untagged(&self) -> Option<Result<Instruction, String>> {
        match self {
            Action::Tagged(tags, plain) => Some(access(tags, plain)),
            Action::TaggedFence(tags) => Some(fence(tags).map(|fence| Op::Fence(fence).into())),
            _ => None,
        }
    }
}
