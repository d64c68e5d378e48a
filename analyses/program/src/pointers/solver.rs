//! Sets of targets, inclusions between them, and the memory cells that hold them.

use std::collections::VecDeque;

use fixedbitset::FixedBitSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::span::FAR;
use super::{Object, Span, Target, stepped};
use crate::{FunctionId, Program, VariableId};

/// How many offsets into one object a set tells apart. More become ranges.
const MAX_SPANS: usize = 8;
/// Adding to a table costs about as much as so many looks into a set.
const ENTRY_EFFORT: usize = 10;

pub type Set = usize;

/// The id that stands for any pointer made by integer arithmetic on an address.
pub const COMPUTED: u32 = 0;

/// So many bytes at some offsets of an object.
pub type Extent = (Span, i64);

/// A set of ids: a list while it is short, and then one bit for each.
enum Ids {
    Few(Vec<u32>),
    Many(FixedBitSet),
}

impl Default for Ids {
    fn default() -> Ids {
        Ids::Few(Vec::new())
    }
}

impl Ids {
    const MAX_LISTED: usize = 32;

    /// Says whether it is new.
    fn insert(&mut self, id: u32) -> bool {
        match self {
            Ids::Few(ids) if ids.contains(&id) => return false,
            Ids::Many(bits) if bits.contains(id as usize) => return false,
            Ids::Few(ids) if ids.len() < Ids::MAX_LISTED => ids.push(id),
            Ids::Few(ids) => {
                *self = Ids::Many(ids.iter().chain([&id]).map(|&it| it as usize).collect())
            }
            Ids::Many(bits) => bits.grow_and_insert(id as usize),
        }
        true
    }
}

#[derive(Default)]
struct Node {
    members: Vec<u32>,
    /// Also has those that another member covers.
    offered: Ids,
    /// How many members have been passed on.
    done: usize,
    supersets: Vec<Set>,
    rules: Vec<usize>,
}

#[derive(Default)]
struct Memory {
    cells: Vec<(Extent, Set)>,
    /// Each gathers the cells that overlap it.
    views: Vec<(Extent, Set)>,
    /// Copies that read the object, with the last byte that they may read and their rules.
    copies: Vec<(Extent, i64, usize)>,
}

/// What the owner of the rules has to act on.
pub enum Work {
    /// A set that a rule watches has this member.
    Member { rule: usize, target: u32 },
    /// A cell lies in the block that a copy reads.
    Cell { rule: usize, block: Extent, cell: Extent, set: Set },
}

/// The objects whose parts are not told apart.
#[derive(Clone)]
pub enum Blurred {
    These(FxHashSet<Site>),
    All,
}

/// An object without its context, which is numbered anew in each attempt.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Site {
    Variable(VariableId),
    Heap(FunctionId, usize),
}

pub struct Solver<'p> {
    program: &'p Program,
    blurred: &'p Blurred,
    /// By instance.
    pub functions: Vec<FunctionId>,
    /// A measure of the time and memory spent.
    pub effort: usize,
    /// What each set has of each object.
    spans: FxHashMap<(u32, Object), Vec<Span>>,
    nodes: Vec<Node>,
    pub targets: Vec<Target>,
    target_ids: FxHashMap<Target, u32>,
    inclusions: FxHashSet<(u32, u32)>,
    changed: VecDeque<Set>,
    work: VecDeque<Work>,
    memory: FxHashMap<Object, Memory>,
    cells: FxHashMap<(Object, Extent), Set>,
    views: FxHashMap<(Object, Extent), Set>,
}

fn overlap((a, a_bytes): Extent, (b, b_bytes): Extent) -> bool {
    a.overlaps(a_bytes, b, b_bytes)
}

/// The span to add to a set that already has the `known` ones of the object.
fn widened(program: &Program, target: Target, known: &[Span]) -> Span {
    let Target { span, .. } = target;
    if known.len() < MAX_SPANS {
        return span;
    }
    let hull = known.iter().fold(span, |hull, &other| hull.hull(other));
    let array = stepped(program, target, hull.stride);
    match known.len() / MAX_SPANS {
        1 | 2 if array.last < FAR && array.contains(span) => array,
        1 | 2 if matches!(target.object, Object::Variable(..)) => span,
        _ if known.len().is_multiple_of(MAX_SPANS) => hull,
        _ => hull.stepped(0, 0, FAR),
    }
}

impl<'p> Solver<'p> {
    pub fn new(program: &'p Program, blurred: &'p Blurred) -> Solver<'p> {
        Solver {
            program,
            blurred,
            functions: Vec::new(),
            effort: 0,
            spans: FxHashMap::default(),
            nodes: Vec::new(),
            targets: vec![Target::FOREIGN],
            target_ids: FxHashMap::default(),
            inclusions: FxHashSet::default(),
            changed: VecDeque::new(),
            work: VecDeque::new(),
            memory: FxHashMap::default(),
            cells: FxHashMap::default(),
            views: FxHashMap::default(),
        }
    }

    /// Adds empty sets, and returns the first.
    pub fn sets(&mut self, count: usize) -> Set {
        self.nodes.resize_with(self.nodes.len() + count, Node::default);
        self.nodes.len() - count
    }

    fn site(&self, object: Object) -> Option<Site> {
        match object {
            Object::Variable(id, _) => Some(Site::Variable(id)),
            Object::Heap(instance, edge) => {
                Some(Site::Heap(self.functions[instance.index()], edge))
            }
            _ => None,
        }
    }

    fn is_blurred(&self, object: Object) -> bool {
        match self.blurred {
            Blurred::These(sites) if sites.is_empty() => false,
            Blurred::These(sites) => self.site(object).is_some_and(|site| sites.contains(&site)),
            Blurred::All => self.site(object).is_some(),
        }
    }

    /// The objects that are already accessed at so many offsets that they are likely to be mixed up.
    pub fn scattered(&self) -> impl Iterator<Item = Site> {
        let is_scattered = |memory: &Memory| {
            let extents = memory.cells.iter().chain(&memory.views);
            extents.filter(|((span, _), _)| span.last == FAR).count() > MAX_SPANS / 2
        };
        self.memory
            .iter()
            .filter(move |(_, memory)| is_scattered(memory))
            .filter_map(|(&object, _)| self.site(object))
    }

    fn extent(&self, object: Object, extent: Extent) -> Extent {
        if self.is_blurred(object) { (Span::WHOLE, 1) } else { extent }
    }

    pub fn id(&mut self, mut target: Target) -> u32 {
        target.span = self.extent(target.object, (target.span, 1)).0;
        *self.target_ids.entry(target).or_insert_with(|| {
            self.targets.push(target);
            self.targets.len() as u32 - 1
        })
    }

    pub fn add(&mut self, set: Set, target: Target) {
        let id = self.id(target);
        self.add_id(set, id);
    }

    pub fn add_id(&mut self, set: Set, mut id: u32) {
        self.effort += 1;
        if !self.nodes[set].offered.insert(id) {
            return;
        }
        self.effort += ENTRY_EFFORT;
        let Target { object, span } = self.targets[id as usize];
        if self.site(object).is_some() && !self.is_blurred(object) {
            let known = self.spans.entry((set as u32, object)).or_default();
            if known.iter().any(|other| other.contains(span)) {
                return;
            }
            let wide = widened(self.program, Target { object, span }, known);
            known.push(wide);
            if wide != span {
                if known.iter().filter(|&&other| other == wide).count() > 1 {
                    known.pop();
                    return;
                }
                id = self.id(Target { object, span: wide });
            }
        }
        let node = &mut self.nodes[set];
        if node.done == node.members.len() {
            self.changed.push_back(set);
        }
        node.members.push(id);
    }

    pub fn include(&mut self, subset: Set, superset: Set) {
        self.effort += ENTRY_EFFORT;
        if subset != superset && self.inclusions.insert((subset as u32, superset as u32)) {
            self.nodes[subset].supersets.push(superset);
            for index in 0..self.nodes[subset].done {
                self.add_id(superset, self.nodes[subset].members[index]);
            }
        }
    }

    pub fn watch(&mut self, set: Set, rule: usize) {
        let node = &mut self.nodes[set];
        node.rules.push(rule);
        let known = node.members[..node.done].iter();
        self.work.extend(known.map(|&target| Work::Member { rule, target }));
    }

    /// The set for what is written to an extent.
    pub fn cell(&mut self, object: Object, extent: Extent) -> Set {
        let extent = self.extent(object, extent);
        if let Some(&set) = self.cells.get(&(object, extent)) {
            return set;
        }
        let set = self.sets(1);
        self.cells.insert((object, extent), set);
        let memory = self.memory.entry(object).or_default();
        memory.cells.push((extent, set));
        let copies = memory
            .copies
            .iter()
            .filter(|&&(block, last, _)| extent.0.first <= last && overlap(block, extent));
        self.work.extend(copies.map(|&(block, _, rule)| Work::Cell {
            rule,
            block,
            cell: extent,
            set,
        }));
        let views = memory.views.iter().filter(|(view, _)| overlap(*view, extent));
        for view in views.map(|&(_, view)| view).collect::<Vec<_>>() {
            self.include(set, view);
        }
        set
    }

    /// The set for what can be read from an extent.
    pub fn view(&mut self, object: Object, extent: Extent) -> Set {
        let extent = self.extent(object, extent);
        if let Some(&set) = self.views.get(&(object, extent)) {
            return set;
        }
        let set = self.sets(1);
        self.views.insert((object, extent), set);
        let memory = self.memory.entry(object).or_default();
        memory.views.push((extent, set));
        let cells = memory.cells.iter().filter(|(cell, _)| overlap(*cell, extent));
        for cell in cells.map(|&(_, cell)| cell).collect::<Vec<_>>() {
            self.include(cell, set);
        }
        set
    }

    /// Tells the rule of each cell in the block, now and later.
    pub fn watch_cells(&mut self, object: Object, block: Extent, last: i64, rule: usize) {
        let memory = self.memory.entry(object).or_default();
        memory.copies.push((block, last, rule));
        let cells =
            memory.cells.iter().filter(|(cell, _)| cell.0.first <= last && overlap(*cell, block));
        self.work.extend(cells.map(|&(cell, set)| Work::Cell { rule, block, cell, set }));
    }

    /// Propagates until a rule has to act. `None` is the fixed point.
    pub fn next_work(&mut self) -> Option<Work> {
        loop {
            if let Some(work) = self.work.pop_front() {
                return Some(work);
            }
            let set = self.changed.pop_front()?;
            let node = &mut self.nodes[set];
            let fresh = node.members[node.done..].to_vec();
            node.done = node.members.len();
            for &rule in &node.rules {
                self.work.extend(fresh.iter().map(|&target| Work::Member { rule, target }));
            }
            for index in 0..self.nodes[set].supersets.len() {
                let superset = self.nodes[set].supersets[index];
                fresh.iter().for_each(|&target| self.add_id(superset, target));
            }
        }
    }

    /// The members of every set, with those of `exposed` in place of [`COMPUTED`].
    pub fn solution(self, exposed: Set) -> (Vec<Target>, Vec<Vec<u32>>) {
        let exposed = self.nodes[exposed].members.clone();
        let resolve = |Node { mut members, .. }| {
            if let Some(at) = members.iter().position(|&id| id == COMPUTED) {
                members.splice(at..=at, exposed.iter().copied());
            }
            members
        };
        (self.targets, self.nodes.into_iter().map(resolve).collect())
    }
}
