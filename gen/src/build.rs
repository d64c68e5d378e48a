//! Writes a placed cycle as PTX, with the condition that shows that the cycle happened.

use std::ops::Range;

use warplab_litmus::{
    Action, Condition, Initial, Location, Observable, Proposition, Quantifier, Register, Step,
    Term, Test, Thread,
};
use warplab_ptx::{
    Access, AtomicOp, Comparison, Guard, Instruction, Name, Op, Operand, Ordering, ScalarOp, Type,
};

use crate::annotation::Annotation;
use crate::cycle::Cycle;
use crate::edge::{Dependency, Direction, Link, Relation};
use crate::name::{location_name, test_name};
use crate::placement::Placed;

/// No test stores a value with this bit, but ptxas cannot know that, so it keeps what uses the bit.
const HIGH_BIT: i64 = 0x8000_0000;

/// File systems allow 255 bytes, and files add an extension.
const MAX_NAME_BYTES: usize = 200;

impl Placed {
    pub fn test(&self) -> Test {
        let cycle = &*self.cycle;
        let (scopes, spaces) = (self.scopes(), self.spaces());
        let mut claims = Vec::new();
        let threads = cycle.threads().map(|nodes| thread(cycle, nodes, &mut claims)).collect();
        let mut locations = Vec::new();
        for (location, (&space, &writes)) in spaces.iter().zip(&cycle.writes).enumerate() {
            let name = Name::new_static(location_name(location));
            if writes > 1 {
                claims.push(equals(Observable::Location(name.clone()), writes));
            }
            locations.push(Location {
                name,
                space,
                ty: location_type(cycle, location),
                initial: 0,
            });
        }
        locations.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let name = test_name(cycle, &scopes, &spaces);
        let condition =
            Condition { quantifier: Quantifier::Exists, proposition: Proposition::all(claims) };
        let mut test = Test::new(name, threads, locations, scopes, condition);
        test.comments.push(cycle.to_string());
        if test.name.len() > MAX_NAME_BYTES {
            let hash = test.hash();
            test.name = format!("{}+{hash}", &test.name[..MAX_NAME_BYTES - hash.len() - 1]);
        }
        test
    }
}

fn equals(observable: Observable, value: i64) -> Proposition {
    Proposition::Equal(Term::Observed(observable), Term::Constant(value))
}

/// `cas` and `exch` exist only for untyped bits.
fn access_type(relation: Relation) -> Type {
    match relation {
        Relation::Rmw(AtomicOp::Cas | AtomicOp::Exch) => Type::B32,
        _ => Type::S32,
    }
}

/// The nodes at which an instruction starts: all but the writes of atomics.
fn instructions(cycle: &Cycle, nodes: Range<usize>) -> impl Iterator<Item = usize> {
    nodes.filter(|&index| !cycle.nodes[cycle.before(index)].next.is_rmw())
}

fn location_type(cycle: &Cycle, location: usize) -> Type {
    let is_signed = instructions(cycle, 0..cycle.nodes.len()).any(|index| {
        cycle.events[index].location == location && access_type(cycle.nodes[index].next).is_signed()
    });
    if is_signed { Type::S32 } else { Type::B32 }
}

fn thread(cycle: &Cycle, nodes: Range<usize>, claims: &mut Vec<Proposition>) -> Thread {
    let number = cycle.events[nodes.start].thread;
    let mut coder = Coder { thread: Thread::default(), number, last_read: Name::default() };
    for index in instructions(cycle, nodes) {
        coder.access(cycle, index);
        if cycle.nodes[index].direction == Direction::Read {
            let register = Observable::Register { thread: number, name: coder.last_read.clone() };
            claims.push(equals(register, cycle.events[index].value));
        }
    }
    if coder.thread.instructions().any(|code| code.guard.is_some()) {
        coder.thread.code.push(Step::new(Action::Label(coder.end_label())));
    }
    coder.thread
}

struct Coder {
    thread: Thread,
    number: usize,
    /// Where a dependency starts.
    last_read: Name,
}

impl Coder {
    fn declare(&mut self, ty: Type, initial: Initial) -> Name {
        let prefix = if ty == Type::Pred { 'p' } else { 'r' };
        let name = Name::from(format!("{prefix}{}", self.thread.registers.len()));
        self.thread.registers.push(Register { name: name.clone(), ty, initial });
        name
    }

    fn emit(&mut self, instruction: impl Into<Instruction>) {
        self.thread.code.push(Step::new(Action::Ptx(instruction.into())));
    }

    /// Computes into a new register of type `result`.
    fn compute(&mut self, result: Type, op: ScalarOp, ty: Type, operands: Vec<Operand>) -> Name {
        let to = self.declare(result, Initial::Value(0));
        self.emit(Op::Scalar { op, ty, to: to.clone(), operands });
        to
    }

    /// A zero that depends on the last read.
    fn dependent_zero(&mut self) -> Operand {
        let operands = vec![Operand::Name(self.last_read.clone()), Operand::Integer(HIGH_BIT)];
        Operand::Name(self.compute(Type::B32, ScalarOp::And, Type::B32, operands))
    }

    fn end_label(&self) -> Name {
        format!("END{}", self.number).into()
    }

    /// A branch that is never taken. It skips the whole rest of the thread, because models make
    /// every later access depend on it, and ptxas guards only those that it skips.
    fn branch(&mut self) {
        let operands = vec![Operand::Name(self.last_read.clone()), Operand::Integer(0)];
        let predicate =
            self.compute(Type::Pred, ScalarOp::Setp(Comparison::Lt), Type::S32, operands);
        let guard = Some(Guard { predicate, negated: false });
        self.emit(Instruction { guard, op: Op::Branch { target: self.end_label() } });
    }

    /// Each access has an address register of its own, so that ptxas need not see two as one.
    fn address(&mut self, location: usize, link: Option<Link>) -> Name {
        let base = self.declare(Type::B64, Initial::AddressOf(location_name(location).into()));
        if link != Some(Link::Dependency(Dependency::Address)) {
            return base;
        }
        let zero = self.dependent_zero();
        let wide =
            self.compute(Type::B64, ScalarOp::Cvt { from: Type::U32 }, Type::U64, vec![zero]);
        let operands = vec![Operand::Name(base), Operand::Name(wide)];
        self.compute(Type::B64, ScalarOp::Add, Type::U64, operands)
    }

    /// The register that a node reads into or stores from.
    fn value(&mut self, direction: Direction, value: i64, link: Option<Link>) -> Name {
        let value = Operand::Integer(value);
        match (direction, link) {
            (Direction::Read, _) => self.declare(Type::S32, Initial::Value(0)),
            (_, Some(Link::Dependency(Dependency::Data))) => {
                let zero = self.dependent_zero();
                self.compute(Type::S32, ScalarOp::Add, Type::S32, vec![zero, value])
            }
            _ => self.compute(Type::S32, ScalarOp::Mov, Type::S32, vec![value]),
        }
    }

    /// Emits a node's access, after the fence or dependency that leads to it.
    fn access(&mut self, cycle: &Cycle, index: usize) {
        let (node, event) = (cycle.nodes[index], cycle.events[index]);
        let link = cycle.nodes[cycle.before(index)].next.link();
        match link {
            Some(Link::Fence(fence)) => self.emit(Op::Fence(fence)),
            Some(Link::Dependency(Dependency::Control)) => self.branch(),
            _ => {}
        }
        let register = self.value(node.direction, event.value, link);
        let plain = Access::plain(access_type(node.next), self.address(event.location, link));
        if node.direction == Direction::Write {
            let value = Operand::Name(register);
            return self.emit(Op::Store { access: annotated(plain, node.annotation), value });
        }
        let Relation::Rmw(op) = node.next else {
            self.last_read = register.clone();
            return self.emit(Op::Load { access: annotated(plain, node.annotation), to: register });
        };
        let access = match node.annotation.with_write(cycle.nodes[cycle.after(index)].annotation) {
            Annotation::ATOMIC_DEFAULT => plain,
            annotation => annotated(plain, annotation),
        };
        let operand = if op == AtomicOp::Add { 1 } else { event.value + 1 };
        let operand = match link {
            Some(Link::Dependency(Dependency::Data)) => {
                Operand::Name(self.value(Direction::Write, operand, link))
            }
            _ => Operand::Integer(operand),
        };
        let expected = (op == AtomicOp::Cas).then_some(Operand::Integer(event.value));
        let operands = expected.into_iter().chain([operand]).collect();
        self.last_read = register.clone();
        self.emit(Op::Atomic { access, op, to: Some(register), operands });
    }
}

fn annotated(access: Access, annotation: Annotation) -> Access {
    match annotation {
        Annotation::Cache(cache) => Access { cache: Some(cache), ..access },
        Annotation::Weak => Access { ordering: Some(Ordering::Weak), ..access },
        Annotation::Volatile => Access { ordering: Some(Ordering::Volatile), ..access },
        Annotation::Strong(ordering, scope) => {
            Access { ordering: Some(ordering), scope: Some(scope), ..access }
        }
    }
}
