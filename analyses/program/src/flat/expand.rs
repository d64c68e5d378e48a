//! Expands one thread: a search over control points that propagates constants to a fixed point.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::frames::{Frame, Trip};
use super::settle::{Launch, Note, Shared};
use super::{Action, Held, Known, Memory, Step, Thread, Undecided};
use crate::{
    FunctionId, InstanceId, Location, Node, Object, Op, Program, Register, RegisterInfo, Value,
    VariableId,
};

const MAX_NODES: usize = 2_000_000;
/// How many paths with different pointers stay apart where control flow joins.
const MAX_VARIANTS: usize = 8;
/// Where the thread ends, and where steps lead after which nothing happens.
pub const EXIT: usize = 0;
pub const NOWHERE: usize = 1;
const ENTRY: usize = 2;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Point {
    pub frame: usize,
    pub node: Node,
    /// Whether the pool of threads that this node starts has been started.
    pub launched: bool,
    pub trips: Vec<Trip>,
    pub held: Rc<[Held]>,
}

#[derive(Clone, Default, PartialEq)]
pub struct State {
    /// In order, and without those that are unknown.
    pub registers: Vec<(Register, Known)>,
    pub memory: Rc<Memory>,
    /// No thread has been started yet.
    pub alone: bool,
}

impl State {
    pub fn get(&self, value: Value) -> Known {
        let Value::Register(register) = value else { return Known::of(value) };
        let found = self.registers.binary_search_by_key(&register, |entry| entry.0);
        found.map_or(Known::Unknown, |at| self.registers[at].1)
    }

    pub fn set(&mut self, register: Register, value: Known) {
        self.registers.retain(|entry| entry.0 != register);
        if value != Known::Unknown {
            let at = self.registers.partition_point(|entry| entry.0 < register);
            self.registers.insert(at, (register, value));
        }
    }

    /// Keeps what `other` agrees with, and says whether anything was lost.
    pub fn meet(&mut self, other: &State) -> bool {
        let before = self.clone();
        self.registers.retain(|&(register, value)| other.get(register.into()) == value);
        self.alone &= other.alone;
        if self.memory != other.memory {
            Rc::make_mut(&mut self.memory).meet(&other.memory);
        }
        *self != before
    }
}

/// One way to take an edge.
#[derive(Clone)]
pub struct Path {
    pub point: Point,
    pub state: State,
    pub location: Location,
    pub actions: Vec<(Action, Vec<Note>)>,
    /// [`EXIT`] or [`NOWHERE`], if it does not go on at `point`.
    pub end: Option<usize>,
}

impl Path {
    pub fn push(&mut self, action: Action) {
        self.actions.push((action, Vec::new()));
    }

    /// About the latest action.
    pub fn note(&mut self, note: Note) {
        if let Some((_, notes)) = self.actions.last_mut() {
            notes.push(note);
        }
    }
}

#[derive(Default)]
struct Place {
    point: Point,
    state: State,
    /// The latest place at which control flow joined.
    joined_at: usize,
    transitions: Vec<Transition>,
}

struct Transition {
    actions: Vec<(Action, Vec<Note>)>,
    location: Location,
    to: usize,
}

/// How a place differs from others at its point.
#[derive(PartialEq, Eq, Hash)]
enum Variant {
    After(usize),
    Knowing(Vec<(Register, Known)>),
}

pub struct Expander<'s, 'p> {
    pub shared: &'s mut Shared<'p>,
    pub program: &'p Program,
    pub index: usize,
    pub thread: Thread,
    pub frames: Vec<Frame<'p>>,
    pub frame_ids: FxHashMap<(Option<(usize, usize)>, InstanceId), usize>,
    pub regions: FxHashMap<(Object, usize, Vec<Trip>), VariableId>,
    pub sites: FxHashMap<(usize, usize, Vec<Trip>), usize>,
    /// By function and head: the most iterations to unroll, or `None` if that failed.
    pub unrolled: &'s mut FxHashMap<(FunctionId, Node), Option<u32>>,
    pub wanted: FxHashMap<(FunctionId, Node), u32>,
    /// Whether the thread must be expanded anew.
    pub stale: bool,
    places: Vec<Place>,
    place_ids: FxHashMap<(Point, Variant), usize>,
    variants: FxHashMap<Point, usize>,
    pending: BTreeSet<usize>,
}

/// The thread, and the notes on each of its steps.
pub fn expand(shared: &mut Shared, launch: &Launch) -> Result<(Thread, Vec<Vec<Note>>), Undecided> {
    let mut unrolled = FxHashMap::default();
    let (regions, locks) = (shared.system.regions.len(), shared.system.locks.len());
    loop {
        let (program, index) = (shared.system.program, shared.system.threads.len());
        let mut expander = Expander {
            shared,
            program,
            index,
            thread: Thread {
                parent: launch.parent,
                repeated: launch.repeated,
                ..Thread::default()
            },
            frames: Vec::new(),
            frame_ids: FxHashMap::default(),
            regions: FxHashMap::default(),
            sites: FxHashMap::default(),
            unrolled: &mut unrolled,
            wanted: FxHashMap::default(),
            stale: false,
            places: vec![Place::default(), Place::default()],
            place_ids: FxHashMap::default(),
            variants: FxHashMap::default(),
            pending: BTreeSet::new(),
        };
        expander.search(launch)?;
        if !expander.stale && expander.wanted.is_empty() {
            let (thread, notes) = expander.finish();
            if !shared.learn_repeated_allocations(&thread, &notes) {
                return Ok((thread, notes));
            }
        } else {
            let wanted = expander.wanted;
            unrolled.extend(wanted.into_iter().map(|(head, limit)| (head, Some(limit))));
        }
        shared.system.regions.truncate(regions);
        shared.system.locks.truncate(locks);
        shared.lock_ids.retain(|_, &mut lock| lock < locks);
    }
}

impl Expander<'_, '_> {
    fn enter(&mut self, launch: &Launch) {
        let point = Point::default();
        let mut state = State {
            registers: Vec::new(),
            memory: launch.state.memory.clone(),
            alone: self.index == 0,
        };
        let mut actions = vec![(Action::Data(Op::Skip), Vec::new())];
        for name in self.shared.coordinates.clone() {
            let to = self.add_register(RegisterInfo { bits: 32, ..RegisterInfo::default() });
            actions.push((Action::Data(Op::Coordinate { to, name }), Vec::new()));
        }
        let bits = self.program.pointer_bits;
        self.thread.result = self.add_register(RegisterInfo { bits, ..RegisterInfo::default() });
        self.frame(launch.instance, None, Location::default());
        let frame = &self.frames[0];
        for (position, &parameter) in frame.function.parameters.iter().enumerate() {
            let argument = launch.state.get(Register::new(position).into());
            self.thread.parameters.push(frame.register(parameter));
            state.set(frame.register(parameter), argument.sized(frame.function.bits(parameter)));
        }
        self.thread.own_registers = frame.first_register as usize..self.thread.registers.len();
        self.thread.kernel = frame.function.kernel;
        self.thread.name =
            if self.index == 0 { "main".to_owned() } else { frame.function.name.clone() };
        self.places.push(Place::default());
        let to = self.place(point, state, ENTRY);
        self.places[ENTRY].transitions.push(Transition {
            actions,
            location: Location::default(),
            to,
        });
    }

    fn search(&mut self, launch: &Launch) -> Result<(), Undecided> {
        self.enter(launch);
        while let Some(id) = self.pending.pop_first().filter(|_| !self.stale) {
            let Place { point, state, joined_at, .. } = &self.places[id];
            let location = self.frames[point.frame].called_at;
            let (point, state, joined_at) = (point.clone(), state.clone(), *joined_at);
            let mut transitions = Vec::new();
            for path in
                self.successors(&Path { point, state, location, actions: Vec::new(), end: None })?
            {
                let Path { point, state, location, actions, end } = path;
                if self.places.len() + self.shared.nodes > MAX_NODES {
                    let reason = format!(
                        "with its calls inlined, the program has over {MAX_NODES} locations"
                    );
                    return Err(Undecided::new(location, reason));
                }
                let to = end.unwrap_or_else(|| self.place(point, state, joined_at));
                transitions.push(Transition { actions, location, to });
            }
            self.places[id].transitions = transitions;
        }
        Ok(())
    }

    fn place(&mut self, point: Point, state: State, joined_at: usize) -> usize {
        let joins = self.frames[point.frame].outline.incoming[point.node.index()].len() > 1;
        let references =
            || state.registers.iter().copied().filter(|entry| entry.1.is_reference()).collect();
        let mut key =
            (point, if joins { Variant::Knowing(references()) } else { Variant::After(joined_at) });
        if joins && !self.place_ids.contains_key(&key) {
            let variants = self.variants.entry(key.0.clone()).or_default();
            *variants += 1;
            if *variants > MAX_VARIANTS {
                key.1 = Variant::Knowing(Vec::new());
            }
        }
        if let Some(&id) = self.place_ids.get(&key) {
            if self.places[id].state.meet(&state) {
                self.pending.insert(id);
            }
            return id;
        }
        let id = self.places.len();
        let joined_at = if joins { id } else { joined_at };
        self.places.push(Place { point: key.0.clone(), state, joined_at, transitions: Vec::new() });
        self.place_ids.insert(key, id);
        self.pending.insert(id);
        id
    }

    /// The places that can be reached, and the exit, in reverse postorder.
    fn order(&self) -> Vec<usize> {
        let mut seen = vec![false; self.places.len()];
        let (mut order, mut stack) =
            (vec![NOWHERE, EXIT], vec![(ENTRY, self.places[ENTRY].transitions.iter())]);
        seen[..=ENTRY].fill(true);
        while let Some((place, transitions)) = stack.last_mut() {
            match transitions.next_back().map(|transition| transition.to) {
                Some(to) if std::mem::replace(&mut seen[to], true) => {}
                Some(to) => stack.push((to, self.places[to].transitions.iter())),
                None => {
                    order.push(*place);
                    stack.pop();
                }
            }
        }
        order.reverse();
        order
    }

    /// Gives each action a step of its own.
    fn finish(mut self) -> (Thread, Vec<Vec<Note>>) {
        let (order, mut numbers, mut count) = (self.order(), vec![0; self.places.len()], 0);
        for &place in &order {
            numbers[place] = count;
            count += 1 + self.places[place]
                .transitions
                .iter()
                .map(|it| it.actions.len() - 1)
                .sum::<usize>();
        }
        let held: Vec<Rc<[Held]>> =
            self.places.iter().map(|place| place.point.held.clone()).collect();
        let mut steps = Vec::new();
        for place in order {
            self.thread.held.push(held[place].clone());
            for Transition { actions, location, to: target } in
                std::mem::take(&mut self.places[place].transitions)
            {
                let (mut from, mut holding, last) =
                    (numbers[place], &held[place], actions.len() - 1);
                for (position, (action, notes)) in actions.into_iter().enumerate() {
                    if matches!(action, Action::Acquire { .. } | Action::Release { .. }) {
                        holding = &held[target];
                    }
                    let to =
                        if position == last { numbers[target] } else { self.thread.held.len() };
                    if position != last {
                        self.thread.held.push(holding.clone());
                    }
                    steps.push((
                        Step { from, to, action, location, reads: Vec::new(), writes: Vec::new() },
                        notes,
                    ));
                    from = to;
                }
            }
        }
        steps.sort_by_key(|(step, _)| step.from);
        self.thread.first_step =
            (0..=count).map(|node| steps.partition_point(|(step, _)| step.from < node)).collect();
        let notes;
        (self.thread.steps, notes) = steps.into_iter().unzip();
        self.thread.exit = numbers[EXIT];
        self.shared.nodes += count;
        (self.thread, notes)
    }
}
