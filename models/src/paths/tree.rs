//! A thread's paths as a tree, of which only the branches that are asked for get built.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use super::domains::Domains;
use super::walk::{MAX_PATHS, State, Walker};
use super::{End, Path, Terms, Unrolling, Value, liveness};
use crate::bits::{Events, Row};
use crate::options::Gap;
use crate::program::Program;

/// A path up to its end, or up to a fork. In that case its end is [`End::Deeper`] at the fork.
pub(crate) struct Node {
    pub path: Path,
    pub branches: Vec<Branch>,
    /// Whether all that follows the fork depends on each read that decides it.
    pub is_control: bool,
}

pub(crate) struct Branch {
    /// Those of several branches can hold at once.
    pub constraints: Vec<(Value, bool)>,
    start: Cell<Option<State>>,
    node: OnceCell<Rc<Node>>,
}

pub(crate) struct Forest<'a> {
    pub terms: Terms,
    program: &'a Program,
    unrolling: &'a Unrolling,
    checkpoints: Vec<Vec<Option<Vec<usize>>>>,
    nodes: Vec<usize>,
}

impl Node {
    fn leaf(path: Path) -> Rc<Node> {
        Rc::new(Node { path, branches: Vec::new(), is_control: false })
    }

    /// The instruction at which it forks.
    pub fn fork(&self) -> Option<usize> {
        if let End::Deeper { jump } = self.path.end { Some(jump) } else { None }
    }
}

impl<'a> Forest<'a> {
    pub fn new(program: &'a Program, unrolling: &'a Unrolling) -> Forest<'a> {
        let checkpoints = program.threads.iter().map(liveness::checkpoints).collect();
        Forest {
            terms: Terms::default(),
            program,
            unrolling,
            checkpoints,
            nodes: vec![0; program.threads.len()],
        }
    }

    pub fn root(&mut self, thread: usize) -> Rc<Node> {
        self.run_to_fork(thread, State::new(&self.program.threads[thread]))
    }

    pub fn follow(&mut self, thread: usize, branch: &Branch) -> Result<Rc<Node>, Gap> {
        self.nodes[thread] += usize::from(branch.node.get().is_none());
        if self.nodes[thread] > MAX_PATHS {
            return Err(Gap::TooLarge { what: "paths through a thread", limit: MAX_PATHS });
        }
        Ok(branch
            .node
            .get_or_init(|| self.run_to_fork(thread, branch.start.take().unwrap_or_default()))
            .clone())
    }

    fn run_to_fork(&mut self, thread: usize, mut state: State) -> Rc<Node> {
        let domains = Domains::default();
        let mut walker = Walker::new(
            self.program,
            thread,
            &mut self.terms,
            self.unrolling,
            &self.checkpoints[thread],
            &domains,
        );
        loop {
            let (jump, steps, constraints) =
                (state.next, state.path.steps.len(), state.path.constraints.len());
            let going = walker.step(&mut state);
            match going {
                _ if !walker.done.is_empty() || !walker.pending.is_empty() => {}
                Ok(()) => continue,
                Err(Some(end)) => return Node::leaf(Path { end, ..state.path }),
                Err(None) => {}
            }
            let mut path = Path { end: End::Deeper { jump }, ..state.path.clone() };
            path.truncate(steps, constraints);
            let (control, Walker { mut pending, mut done, .. }) = (state.control, walker);
            match going {
                Ok(()) => pending.push(state),
                Err(end) => done.extend(end.map(|end| Path { end, ..state.path })),
            }
            let added = |path: &Path| path.constraints[constraints..].to_vec();
            let open = pending.into_iter().map(|state| Branch {
                constraints: added(&state.path),
                start: Cell::new(Some(state)),
                node: OnceCell::new(),
            });
            let ended = done.into_iter().map(|path| Branch {
                constraints: added(&path),
                start: Cell::new(None),
                node: Node::leaf(path).into(),
            });
            let branches: Vec<Branch> = open.chain(ended).collect();
            let mut tests = branches.iter().flat_map(|branch| &branch.constraints);
            let is_control =
                tests.all(|&(test, _)| self.terms.reads(test) & !control == Events::NONE);
            return Rc::new(Node { path, branches, is_control });
        }
    }
}
