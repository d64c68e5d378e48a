//! What holds of each function in every context.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use warplab_program::{
    Edge, Event, Function, FunctionId, InstanceId, Object, Op, PointsTo, Program, Storage,
    Strength, Sync, Target, Value,
};

use crate::table::closure;

/// A function and the index of one of its edges.
pub type Site = (FunctionId, usize);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Settled {
    NeverWritten,
    WrittenEarly,
}

/// The bytes that are written in each object, and by which edges.
type Writes = FxHashMap<Object, FxHashMap<(Target, u64), Vec<Site>>>;

/// Each table is by function.
pub struct Overview {
    pub instances: Vec<Vec<InstanceId>>,
    /// What each call or spawn may run.
    callees: FxHashMap<Site, Vec<FunctionId>>,
    /// The calls and spawns that may run it.
    pub callers: Vec<Vec<Site>>,
    /// Whether it, or what it calls, synchronises or leaves by other means than a return.
    pub matters: Vec<bool>,
    /// Whether it, or what it calls, starts or joins a thread.
    pub manages_threads: Vec<bool>,
    pub returns: Vec<bool>,
    /// By node: whether a second thread may have started by then.
    pub late: Vec<Vec<bool>>,
    /// Whether it, or what it calls, writes memory before a second thread can have started.
    pub writes_early: Vec<bool>,
    /// The loads of memory that nothing writes once a second thread may have started.
    pub settled_loads: FxHashMap<Site, Settled>,
    /// For each wait of [`Event::Memory`], the edges that may write what it polls.
    pub poll_writers: FxHashMap<Site, Vec<Site>>,
    /// The functions without source that the program calls.
    pub unknown: BTreeSet<String>,
}

fn matters(op: &Op) -> bool {
    match op {
        Op::Sync(Sync::Fence | Sync::SetMutexType { .. } | Sync::Detach(_)) => false,
        Op::Sync(Sync::InitMutex { .. } | Sync::InitSemaphore { .. }) => false,
        Op::Sync(_) | Op::LongJump(_) | Op::Unsupported(_) => true,
        _ => false,
    }
}

impl Overview {
    pub fn new(program: &Program, pointers: &PointsTo) -> Overview {
        let count = program.functions.len();
        let mut overview = Overview {
            instances: vec![Vec::new(); count],
            callees: FxHashMap::default(),
            callers: vec![Vec::new(); count],
            matters: Vec::new(),
            manages_threads: Vec::new(),
            returns: vec![false; count],
            late: Vec::new(),
            writes_early: Vec::new(),
            settled_loads: FxHashMap::default(),
            poll_writers: FxHashMap::default(),
            unknown: BTreeSet::new(),
        };
        for (id, instance) in pointers.instances() {
            overview.instances[instance.function.index()].push(id);
            for (index, edge) in program[instance.function].edges.iter().enumerate() {
                let site = (instance.function, index);
                for &callee in pointers.callees(id, index) {
                    let callee = pointers.instance(callee).function;
                    let known = overview.callees.entry(site).or_default();
                    if !known.contains(&callee) {
                        known.push(callee);
                        overview.callers[callee.index()].push(site);
                    }
                    if callee == program.unknown_code && matches!(edge.op, Op::Call { .. }) {
                        let name = &program[instance.function].name;
                        overview.unknown.insert(match program[instance.function].generated {
                            true => format!("`{name}`"),
                            false => format!("a pointer that `{name}` calls"),
                        });
                    }
                }
            }
        }
        overview.matters = overview.reaching(program, |_, edge| matters(&edge.op));
        overview.manages_threads = overview.reaching(program, |_, edge| {
            matches!(edge.op, Op::Sync(Sync::Spawn { .. } | Sync::Join { .. }))
        });
        overview.find_returning(program);
        overview.find_late(program);
        overview.writes_early = overview.reaching(program, |site, edge| {
            edge.op.written().is_some() && !overview.is_late(site.0, edge)
        });
        let writes = writes(program, pointers);
        overview.find_poll_writers(program, pointers, &writes);
        // Clients of a library can write its variables.
        if program.main.is_some() || program.device {
            overview.find_settled(program, pointers, &writes);
        }
        overview
    }

    pub fn callees(&self, site: Site) -> &[FunctionId] {
        self.callees.get(&site).map_or(&[], Vec::as_slice)
    }

    pub fn is_late(&self, function: FunctionId, edge: &Edge) -> bool {
        self.late[function.index()][edge.from.index()]
    }

    pub fn reachable(&self) -> impl Iterator<Item = FunctionId> {
        (0..self.instances.len())
            .filter(|&index| !self.instances[index].is_empty())
            .map(FunctionId::new)
    }

    /// For each function, whether it or one that it calls has a `wanted` edge.
    pub fn reaching(&self, program: &Program, wanted: impl Fn(Site, &Edge) -> bool) -> Vec<bool> {
        let calls =
            |&&(caller, edge): &&Site| matches!(program[caller].edges[edge].op, Op::Call { .. });
        let callers =
            |sites: &Vec<Site>| sites.iter().filter(calls).map(|site| site.0.index()).collect();
        let callers: Vec<Vec<usize>> = self.callers.iter().map(callers).collect();
        let has = |&id: &FunctionId| {
            program[id].edges.iter().enumerate().any(|(at, edge)| wanted((id, at), edge))
        };
        closure(&callers, self.reachable().filter(has).map(FunctionId::index))
    }

    /// Whether a call can come back. One that reaches no function is taken to.
    pub fn call_returns(&self, site: Site) -> bool {
        let callees = self.callees(site);
        callees.is_empty() || callees.iter().any(|callee| self.returns[callee.index()])
    }

    fn find_returning(&mut self, program: &Program) {
        let mut pending: BTreeSet<FunctionId> = self.reachable().collect();
        while let Some(id) = pending.pop_last() {
            let function = &program[id];
            let passes = |index, edge: &Edge| {
                !matches!(edge.op, Op::Call { .. }) || self.call_returns((id, index))
            };
            if !self.returns[id.index()]
                && function.reachable([Function::ENTRY], passes)[function.exit.index()]
            {
                self.returns[id.index()] = true;
                pending.extend(self.callers[id.index()].iter().map(|site| site.0));
            }
        }
    }

    fn find_late(&mut self, program: &Program) {
        let spawns =
            self.reaching(program, |_, edge| matches!(edge.op, Op::Sync(Sync::Spawn { .. })));
        let after_spawn = |id: FunctionId| {
            let starts_thread = |&(index, edge): &(usize, &Edge)| match edge.op {
                Op::Call { .. } => {
                    self.callees((id, index)).iter().any(|callee| spawns[callee.index()])
                }
                Op::Land(_) => spawns[id.index()],
                ref op => matches!(op, Op::Sync(Sync::Spawn { .. })),
            };
            let starts = program[id].edges.iter().enumerate().filter(starts_thread);
            program[id].reachable(starts.map(|(_, edge)| edge.to), |_, _| true)
        };
        let mut late: Vec<Vec<bool>> = program.function_ids().map(after_spawn).collect();
        let (mut next, mut starts) = (vec![Vec::new(); late.len()], Vec::new());
        for (&(caller, index), callees) in &self.callees {
            let edge = &program[caller].edges[index];
            let callees = callees.iter().map(|callee| callee.index());
            next[caller.index()].extend(callees.clone());
            if late[caller.index()][edge.from.index()] || matches!(edge.op, Op::Sync(_)) {
                starts.extend(callees);
            }
        }
        for (nodes, _) in late.iter_mut().zip(closure(&next, starts)).filter(|(_, all)| *all) {
            nodes.fill(true);
        }
        self.late = late;
    }

    fn targets(&self, pointers: &PointsTo, id: FunctionId, address: Value) -> Vec<Target> {
        self.instances[id.index()].iter().flat_map(|&it| pointers.targets(it, address)).collect()
    }

    fn find_poll_writers(&mut self, program: &Program, pointers: &PointsTo, writes: &Writes) {
        for id in Vec::from_iter(self.reachable()) {
            for (index, edge) in program[id].edges.iter().enumerate() {
                let Op::Sync(Sync::Wait { on, event: Event::Memory }) = edge.op else { continue };
                let targets = self.targets(pointers, id, on);
                let polled =
                    |write| targets.iter().any(|&target| pointers.overlap(write, (target, 1)));
                let sites = writes
                    .values()
                    .flatten()
                    .filter(|(write, _)| polled(**write))
                    .flat_map(|(_, sites)| sites);
                self.poll_writers.insert((id, index), sites.copied().collect());
            }
        }
    }

    fn find_settled(&mut self, program: &Program, pointers: &PointsTo, writes: &Writes) {
        let is_late = |&(id, index): &Site| {
            // The copy of a struct argument is made before anything can know its address.
            let copies_argument = |edge: &Edge| matches!(edge.op, Op::Copy { to: Value::Address(local, _), .. } if program[local].storage == Storage::Local(id));
            self.is_late(id, &program[id].edges[index])
                && !program[id].edges[..=index].iter().all(copies_argument)
        };
        let mut known: FxHashMap<(Target, u64), Option<Settled>> = FxHashMap::default();
        let mut settled = |read: (Target, u64)| {
            *known.entry(read).or_insert_with(|| {
                let same_object = writes.get(&read.0.object).into_iter().flatten();
                let mut sites = same_object
                    .filter(|(write, _)| pointers.overlap(**write, read))
                    .flat_map(|(_, sites)| sites)
                    .peekable();
                // Host code, which is not analysed, can write device memory before a launch.
                let how = if sites.peek().is_none() && !program.device {
                    Settled::NeverWritten
                } else {
                    Settled::WrittenEarly
                };
                (!pointers.has_escaped(read.0.object) && !sites.any(is_late)).then_some(how)
            })
        };
        let mut loads = FxHashMap::default();
        for id in self.reachable().filter(|id| self.matters[id.index()]) {
            for (index, edge) in program[id].edges.iter().enumerate() {
                let Op::Load { to, address, strength: Strength::Plain } = edge.op else { continue };
                let bytes = program[id].bits(to).div_ceil(8).into();
                let targets = self.targets(pointers, id, address).into_iter();
                let each: Option<Vec<Settled>> =
                    targets.map(|target| settled((target, bytes))).collect();
                loads.extend(each.into_iter().flatten().max().map(|how| ((id, index), how)));
            }
        }
        self.settled_loads = loads;
    }
}

fn writes(program: &Program, pointers: &PointsTo) -> Writes {
    let mut writes = Writes::default();
    for (id, instance) in pointers.instances() {
        for (index, edge) in program[instance.function].edges.iter().enumerate() {
            for extent in pointers.written(id, &edge.op) {
                writes
                    .entry(extent.0.object)
                    .or_default()
                    .entry(extent)
                    .or_default()
                    .push((instance.function, index));
            }
        }
    }
    writes
}
