//! Inlined calls: their registers, their local variables and their unrolled loops.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::expand::{Expander, Path};
use super::loops::Outline;
use super::{Known, Region};
use crate::{
    Function, FunctionId, InstanceId, Location, Node, Object, Op, Register, RegisterInfo, Storage,
    Value, VariableId,
};

pub struct Frame<'p> {
    pub id: FunctionId,
    pub function: &'p Function,
    pub instance: InstanceId,
    pub outline: Rc<Outline>,
    /// The calling frame and its edge.
    pub caller: Option<(usize, usize)>,
    /// Stands in for the lines that generated code lacks.
    pub called_at: Location,
    pub first_register: u32,
    /// The temporaries that only ever hold a CUDA coordinate, and the thread's register for that.
    coordinates: FxHashMap<Register, Register>,
}

impl Frame<'_> {
    pub fn register(&self, register: Register) -> Register {
        self.coordinates
            .get(&register)
            .copied()
            .unwrap_or(Register(self.first_register + register.0))
    }
}

/// One iteration of an unrolled loop.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Trip {
    pub frame: usize,
    head: Node,
    count: u32,
    /// Whether constants have decided a test that could leave the loop.
    counted: bool,
}

impl<'p> Expander<'_, 'p> {
    pub fn add_register(&mut self, info: RegisterInfo) -> Register {
        self.thread.registers.push(info);
        Register::new(self.thread.registers.len() - 1)
    }

    pub fn frame(
        &mut self,
        instance: InstanceId,
        caller: Option<(usize, usize)>,
        called_at: Location,
    ) -> usize {
        if let Some(&known) = self.frame_ids.get(&(caller, instance)) {
            return known;
        }
        let id = self.shared.system.pointers.instance(instance).function;
        let function = &self.program[id];
        let outline = self
            .shared
            .outlines
            .entry(id)
            .or_insert_with(|| Rc::new(Outline::new(function)))
            .clone();
        let coordinates = function.edges.iter().filter_map(|edge| match edge.op {
            Op::Coordinate { to, name } => {
                let writers =
                    function.edges.iter().filter(|edge| edge.op.results().any(|it| it == to));
                let only = writers.count() == 1 && function.registers[to.index()].name.is_none();
                only.then(|| (to, self.coordinate(name)))
            }
            _ => None,
        });
        let (coordinates, first_register) =
            (coordinates.collect(), self.thread.registers.len() as u32);
        self.thread.registers.extend(function.registers.iter().cloned());
        self.frames.push(Frame {
            id,
            function,
            instance,
            outline,
            caller,
            called_at,
            first_register,
            coordinates,
        });
        self.frame_ids.insert((caller, instance), self.frames.len() - 1);
        self.frames.len() - 1
    }

    /// A thread's first registers hold the coordinates.
    pub fn coordinate(&self, name: &str) -> Register {
        Register::new(self.shared.coordinates.partition_point(|&other| other < name))
    }

    /// The frame and those that called it.
    pub fn stack(&self, frame: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(frame), |&frame| Some(self.frames[frame].caller?.0))
    }

    /// The thread's region for a call's variable or for an allocation, made on first use.
    pub fn own_region(
        &mut self,
        key: (Object, usize, Vec<Trip>),
        bytes: Option<u64>,
    ) -> VariableId {
        let (origin, shared) = (key.0, &mut *self.shared);
        *self.regions.entry(key).or_insert_with(|| {
            let private = !shared.published.contains(&origin);
            shared.system.regions.push(Region {
                owner: Some(self.index),
                private,
                summary: shared.lessons.repeated.contains(&origin)
                    || (self.thread.repeated && !private),
                escaped: shared.system.pointers.has_escaped(origin),
                bytes,
                origin,
            });
            VariableId::new(shared.system.regions.len() - 1)
        })
    }

    /// An operand of the frame's function as an operand of the thread.
    pub fn operand(&mut self, path: &Path, value: Value) -> Value {
        let frame = &self.frames[path.point.frame];
        match value {
            Value::Register(register) => {
                let own = frame.register(register);
                path.state.get(own.into()).constant().unwrap_or(own.into())
            }
            Value::Address(id, offset) => {
                let key = match self.program[id].storage {
                    Storage::Local(_) => {
                        (Object::Variable(id, Some(frame.instance)), path.point.frame, Vec::new())
                    }
                    Storage::Thread => (Object::Variable(id, None), 0, Vec::new()),
                    _ => return value,
                };
                Value::Address(self.own_region(key, Some(self.program[id].bytes)), offset)
            }
            _ => value,
        }
    }

    pub fn known(&mut self, path: &Path, value: Value) -> Known {
        path.state.get(self.operand(path, value))
    }

    /// Moves a path to a node of its frame, and counts the iterations of unrolled loops.
    pub fn advance(&mut self, path: &mut Path, to: Node) {
        let (frame, point) = (&self.frames[path.point.frame], &mut path.point);
        (point.node, point.launched) = (to, false);
        point
            .trips
            .retain(|trip| trip.frame != point.frame || frame.outline.is_inside(to, trip.head));
        if let Some(&Some(limit)) = self.unrolled.get(&(frame.id, to)) {
            match point.trips.iter_mut().find(|trip| (trip.frame, trip.head) == (point.frame, to)) {
                Some(trip) if trip.counted && trip.count < limit => {
                    (trip.count, trip.counted) = (trip.count + 1, false)
                }
                Some(_) => {
                    self.unrolled.insert((frame.id, to), None);
                    self.stale = true;
                }
                None => point.trips.push(Trip {
                    frame: point.frame,
                    head: to,
                    count: 0,
                    counted: false,
                }),
            }
        }
        let live = &frame.outline.live[to.index()];
        path.state.registers.retain(|(register, _)| {
            register
                .0
                .checked_sub(frame.first_register)
                .is_none_or(|own| live.binary_search(&Register(own)).is_ok())
        });
    }

    /// Notes that constants decide the branch at the path's node.
    pub fn count_branch(&self, path: &mut Path) {
        let Frame { function, outline, .. } = &self.frames[path.point.frame];
        let branches = &function.edges[function.outgoing(path.point.node)];
        for trip in path.point.trips.iter_mut().filter(|trip| trip.frame == path.point.frame) {
            trip.counted |= branches.iter().any(|edge| !outline.is_inside(edge.to, trip.head));
        }
    }

    /// Asks that the innermost loop that has not been tried be unrolled up to `limit` times.
    pub fn unroll_around(&mut self, path: &Path, limit: u32) {
        let mut place = Some((path.point.frame, path.point.node));
        while let Some((frame, node)) = place {
            let Frame { id, outline, caller, .. } = &self.frames[frame];
            let untried = |&&head: &&Node| !self.unrolled.contains_key(&(*id, head));
            if let Some(&head) = outline.loops[node.index()].iter().find(untried) {
                let wanted = self.wanted.entry((*id, head)).or_default();
                *wanted = limit.max(*wanted);
                return;
            }
            place = caller
                .map(|(caller, edge)| (caller, self.frames[caller].function.edges[edge].from));
        }
    }
}
