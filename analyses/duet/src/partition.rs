//! Which variables are related: the paper's Algorithm 2.
//!
//! A *group* of cells flows from thread to thread as one. A *pack* is an octagon of one thread, and
//! holds whole groups and local variables.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use warplab_program::flat::Thread;
use warplab_program::{BinaryOp, Expr, Location, Op, Register, Value};

use crate::Domain;
use crate::linear::Var;
use crate::model::Model;

const MAX_GROUP: usize = 6;
const MAX_NEIGHBOURS: usize = 4;
const MAX_PACK: usize = 12;
/// How many variables one expression may relate.
const MAX_SOURCES: usize = 4;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Blocks {
    /// Those of two or more.
    pub members: Vec<Vec<Var>>,
    /// The block of a variable, and its position there.
    pub of: FxHashMap<Var, (usize, usize)>,
}

impl Blocks {
    fn block(&self, variable: Var) -> Vec<Var> {
        self.of.get(&variable).map_or(vec![variable], |&(block, _)| self.members[block].clone())
    }

    fn merge(&mut self, variables: &BTreeSet<Var>, most: usize) {
        let merged =
            BTreeSet::from_iter(variables.iter().flat_map(|&variable| self.block(variable)));
        let Some(&first) = merged.first().filter(|_| merged.len() <= most) else { return };
        if merged.len() > self.block(first).len() {
            for variable in &merged {
                if let Some(&(block, _)) = self.of.get(variable) {
                    self.members[block].clear();
                }
            }
            self.of.extend(
                merged
                    .iter()
                    .enumerate()
                    .map(|(position, &variable)| (variable, (self.members.len(), position))),
            );
            self.members.push(merged.into_iter().collect());
        }
    }

    fn compact(self) -> Blocks {
        let mut compact = Blocks::default();
        self.members
            .into_iter()
            .for_each(|block| compact.merge(&block.into_iter().collect(), usize::MAX));
        compact
    }
}

#[derive(PartialEq, Eq)]
pub struct Partition {
    /// Every cell is in one.
    pub groups: Vec<Vec<Var>>,
    pub group_of: Vec<usize>,
    /// By thread.
    pub packs: Vec<Blocks>,
}

/// Each CUDA index in use with its bound, such as `threadIdx.x` and `blockDim.x`.
pub fn bounded_coordinates(thread: &Thread) -> Vec<(Register, Register)> {
    let coordinates = thread.steps[1..].iter().map_while(|step| match step.op()? {
        &Op::Coordinate { to, name } => Some((to, name)),
        _ => None,
    });
    let bound = |(index, name)| {
        coordinates
            .clone()
            .find(|other| other.1.strip_prefix('n') == Some(name))
            .map(|other| (index, other.0))
    };
    coordinates.clone().filter_map(bound).collect()
}

/// The variables of each assignment between two and of each condition. Temporaries count as what
/// they were computed from, and so do local variables if `through_locals` is set.
fn relations(model: &Model, index: usize, through_locals: bool) -> Vec<BTreeSet<Var>> {
    let (thread, cells) = (&model.system.threads[index], &model.cells.all);
    let variable = |register: Register| cells.len() + register.index();
    let mut sources: FxHashMap<Register, BTreeSet<Var>> = FxHashMap::default();
    let mut found = Vec::from_iter(
        bounded_coordinates(thread)
            .into_iter()
            .map(|(a, b)| BTreeSet::from([variable(a), variable(b)])),
    );
    for (step, footprint) in thread.steps.iter().zip(&model.footprints[index]) {
        let of = |values: &[Value]| {
            let each = |register| {
                sources
                    .get(&register)
                    .cloned()
                    .unwrap_or_else(|| BTreeSet::from([variable(register)]))
            };
            BTreeSet::from_iter(values.iter().filter_map(|value| value.register()).flat_map(each))
        };
        let single = |cell: &Var| cells[*cell].single;
        let (to, from) = match step.op() {
            Some(Op::Assume(condition) | Op::Assign { value: Expr::Compare(condition), .. }) => {
                found.push(of(&[condition.left, condition.right]));
                continue;
            }
            Some(&Op::Assign {
                to,
                value: Expr::Binary { op: BinaryOp::SignedRem | BinaryOp::UnsignedRem, right, .. },
            }) => {
                found.push(&of(&[right]) | &BTreeSet::from([variable(to)]));
                continue;
            }
            Some(Op::Assign {
                to,
                value:
                    value @ (Expr::Value(_)
                    | Expr::Cast { .. }
                    | Expr::Binary { op: BinaryOp::Add | BinaryOp::Sub, .. }),
            }) => (*to, of(&value.operands())),
            Some(
                op @ (Op::Load { .. }
                | Op::Store { .. }
                | Op::Update { .. }
                | Op::CompareExchange { .. }),
            ) => {
                if let [(cell, _)] = footprint.written[..] {
                    found.extend(
                        Some(&of(&op.operands()[1..]) | &BTreeSet::from([cell]))
                            .filter(|it| it.len() == 2 && single(&cell)),
                    );
                }
                match (op.results().next(), &footprint.read[..]) {
                    (Some(to), [cell]) if single(cell) => (to, BTreeSet::from([*cell])),
                    _ => continue,
                }
            }
            _ => continue,
        };
        if thread.registers[to.index()].name.is_some() && !through_locals {
            found.push(&from | &BTreeSet::from([variable(to)]));
        } else if from.len() <= MAX_SOURCES {
            sources.insert(to, from);
        }
    }
    found
}

impl Partition {
    /// `open` holds the checks that are still to be proved.
    pub fn new(model: &Model, domain: Domain, open: &[Location]) -> Partition {
        let steps = model.system.steps().zip(model.footprints.iter().flatten());
        let is_open =
            |at: Location| open.iter().any(|check| (check.file, check.line) == (at.file, at.line));
        let asked = BTreeSet::from_iter(
            steps
                .filter(|((_, step), _)| is_open(step.location))
                .flat_map(|(_, it)| it.read.iter().copied()),
        );
        let (cells, threads) = (&model.cells.all, 0..model.system.threads.len());
        let related = |thread: usize, through_locals| {
            if domain == Domain::Intervals {
                Vec::new()
            } else {
                relations(model, thread, through_locals)
            }
        };
        let is_shared = |variable: &Var| {
            cells.get(*variable).is_some_and(|cell| {
                cell.shared && cell.single && !model.system.is_per_block(cell.extent.region)
            })
        };
        let mut blocks = Blocks::default();
        for relation in threads.clone().flat_map(|thread| related(thread, true)) {
            blocks.merge(&relation.into_iter().filter(is_shared).collect(), MAX_GROUP);
        }
        for (thread, footprints) in model
            .system
            .threads
            .iter()
            .zip(&model.footprints)
            .filter(|_| domain == Domain::Neighbours)
        {
            let touched = thread.steps.iter().zip(footprints).flat_map(|(step, footprint)| {
                footprint.cells().map(|cell| (cell, &thread.held[step.from]))
            });
            for pair in Vec::from_iter(touched.filter(|it| is_shared(&it.0))).windows(2) {
                if pair[0].1 == pair[1].1 && pair.iter().any(|it| asked.contains(&it.0)) {
                    blocks.merge(&BTreeSet::from([pair[0].0, pair[1].0]), MAX_NEIGHBOURS);
                }
            }
        }
        let blocks = blocks.compact();
        let groups = Vec::from_iter(
            (0..cells.len())
                .map(|cell| (cell, blocks.block(cell)))
                .filter(|(cell, block)| block[0] == *cell)
                .map(|it| it.1),
        );
        let mut group_of = vec![0; cells.len()];
        groups
            .iter()
            .enumerate()
            .for_each(|(group, members)| members.iter().for_each(|&cell| group_of[cell] = group));
        let pack = |thread: usize| {
            let mut packs = blocks.clone();
            related(thread, false).iter().for_each(|relation| packs.merge(relation, MAX_PACK));
            packs.compact()
        };
        Partition { groups, group_of, packs: threads.map(pack).collect() }
    }
}
