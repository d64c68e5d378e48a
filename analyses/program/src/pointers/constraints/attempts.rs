//! Runs the analysis, as precisely as its cost allows.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Analysis;
use crate::pointers::solver::{Blurred, Site, Solver};
use crate::{Focus, InstanceId, Op, PointsTo, Program};

/// Clones may have this many edges in all, plus so many for each edge of the program.
const CLONED_EDGES: (usize, usize) = (200_000, 4);
/// An attempt may take this much effort, plus so much for each edge of the program.
const EFFORT: (usize, usize) = (30_000_000, 200);
const BOUNDED_ATTEMPTS: usize = 3;
/// Sharing a wrapper of `malloc` or of a lock would merge all its objects. So past the limits, each
/// call of a small function in the text still gets so many clones.
const EXTRA_CLONES: usize = 64;

/// Where pointers get mixed up, offsets and contexts cost much and gain nothing. So an attempt that
/// takes too long is repeated with fewer clones, and with the objects that it scattered as wholes.
pub fn solve<'p>(program: &'p Program, focus: &Focus) -> PointsTo<'p> {
    let (mut blurred, mut failures) = (Blurred::These(FxHashSet::default()), 0);
    loop {
        let outcome = attempt(program, focus, &blurred, 1 << (3 * failures));
        failures += 1;
        match (outcome, &mut blurred) {
            (Ok(solution), _) => return solution,
            (Err(scattered), Blurred::These(sites)) if failures < BOUNDED_ATTEMPTS => {
                sites.extend(scattered)
            }
            _ => blurred = Blurred::All,
        }
    }
}

fn attempt<'p>(
    program: &'p Program,
    focus: &Focus,
    blurred: &Blurred,
    thrift: usize,
) -> Result<PointsTo<'p>, Vec<Site>> {
    let mut solver = Solver::new(program, blurred);
    let [escaping, exposed, thread_results, empty] = [(); 4].map(|()| solver.sets(1));
    let edges: usize = program.functions.iter().map(|function| function.edges.len()).sum();
    let mut analysis = Analysis {
        program,
        focus,
        solver,
        rules: Vec::new(),
        blocks: Vec::new(),
        instances: Vec::new(),
        shared: FxHashMap::default(),
        callees: FxHashMap::default(),
        clone_budget: (CLONED_EDGES.0 + CLONED_EDGES.1 * edges) / thrift,
        max_extra_clones: (EXTRA_CLONES / thrift).max(1),
        extra_clones: FxHashMap::default(),
        constants: FxHashMap::default(),
        made: FxHashSet::default(),
        escaped: FxHashSet::default(),
        callbacks: Vec::new(),
        escaping,
        exposed,
        thread_results,
        empty,
    };
    let bounded = matches!(blurred, Blurred::These(_));
    if !analysis.run(if bounded { EFFORT.0 + EFFORT.1 * edges } else { usize::MAX }) {
        return Err(analysis.solver.scattered().collect());
    }
    let Analysis { solver, instances, mut callees, escaped, callbacks, .. } = analysis;
    for (index, instance) in instances.iter().enumerate() {
        let edges = program[instance.function].edges.iter().enumerate();
        for (edge, _) in edges
            .filter(|_| instance.function == program.unknown_code)
            .filter(|(_, edge)| matches!(edge.op, Op::Call { .. }))
        {
            callees.insert((InstanceId::new(index), edge), callbacks.clone());
        }
    }
    let (targets, sets) = solver.solution(exposed);
    Ok(PointsTo {
        program,
        instances,
        targets,
        sets,
        callees,
        escaped,
        initialised: FxHashMap::default(),
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{Object, Options, Sync, load};

    #[test]
    fn blurring_loses_no_target() {
        let text = "int pthread_mutex_lock(void *); void *malloc(unsigned long);
            long a, b; struct pair { void *first, *second; } pair = {&a, &b};
            int main(void) { struct pair *copy = malloc(32); copy[1] = pair; pthread_mutex_lock(copy[1].second); }";
        let file = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
        std::fs::write(&file, text).unwrap();
        let program = load(&[file.path().to_owned()], &Options::default()).unwrap();
        let locked = |blurred| {
            let pointers =
                attempt(&program, &Focus::everything(&program), &blurred, 1).ok().unwrap();
            let (id, main) =
                pointers.instances().find(|it| Some(it.1.function) == program.main).unwrap();
            let lock = program[main.function].edges.iter().find_map(|edge| match edge.op {
                Op::Sync(Sync::Acquire { lock, .. }) => Some(lock),
                _ => None,
            });
            let name = |object| {
                if let Object::Variable(id, _) = object { program[id].name.as_str() } else { "?" }
            };
            BTreeSet::from_iter(
                pointers.targets(id, lock.unwrap()).iter().map(|it| name(it.object)),
            )
        };
        assert_eq!(locked(Blurred::These(FxHashSet::default())), ["b"].into());
        assert_eq!(locked(Blurred::All), ["a", "b"].into());
    }
}
