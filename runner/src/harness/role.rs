//! One thread of a test, as the kernel holds it.
//!
//! The instructions stay as written but for three things, none of which changes what they do:
//! every access gets its own copy of its address, a loaded value that nothing reads gets
//! its own register, and a loop counts its rounds. The first two keep ptxas from merging or
//! dropping accesses; the third keeps a spin from hanging the GPU.

use std::collections::BTreeSet;

use warplab_litmus::{Action, Initial, Test, Thread};
use warplab_ptx::{Comparison, Guard, Half, Instruction, Name, Op, Operand, ScalarOp, Space, Type};

/// Starts every name of the harness.
pub const PREFIX: &str = "w$";
/// Starts the name of each copy of a constant address.
const ADDRESS: &str = "w$address";
/// The rounds that a thread's loops may still take.
pub const SPINS: &str = "w$spins";
/// A thread's accesses, fences and barriers, and likewise its addresses, fit in 64-bit sets.
const MOST_EVENTS: usize = 40;
const MOST_POINTERS: usize = 64;

#[derive(Clone, Debug)]
pub struct Role {
    pub thread: usize,
    pub lines: Vec<Line>,
    pub pointers: Vec<Pointer>,
    /// Registers that the harness adds, for copies of addresses and for results that go unread.
    pub spares: Vec<(Name, Type)>,
    /// The registers that receive a value from memory.
    pub loaded: Vec<(Name, Type)>,
    pub loops: bool,
}

#[derive(Clone, Debug)]
pub struct Line {
    /// A label or plain PTX.
    pub action: Action,
    /// Its index in the test's thread; `None` for what the harness adds.
    pub step: Option<usize>,
    /// The locations that it may access.
    pub targets: Vec<usize>,
}

/// A register that starts with the address of a location.
#[derive(Clone, Debug)]
pub struct Pointer {
    pub register: Name,
    pub location: usize,
    /// Whether the address is generic, rather than one in the location's state space.
    pub generic: bool,
    /// The kernel adds this times a zero that ptxas cannot see. That makes the address unlike
    /// every other, and lets the checker follow it through the SASS.
    pub key: i64,
}

impl Line {
    pub fn instruction(&self) -> Option<&Instruction> {
        match &self.action {
            Action::Ptx(code) => Some(code),
            _ => None,
        }
    }

    /// Whether it is an access, a fence or a barrier.
    pub fn is_event(&self) -> bool {
        self.instruction().is_some_and(|code| {
            code.op.access().is_some() || matches!(code.op, Op::Fence(_) | Op::Barrier { .. })
        })
    }

    fn added(action: Action) -> Line {
        Line { action, step: None, targets: Vec::new() }
    }
}

fn writes(thread: &Thread, register: &Name) -> bool {
    thread.instructions().any(|code| code.op.destination() == Some(register))
}

/// Whether the result of step `index` is overwritten before anything can read it.
fn is_dead(thread: &Thread, index: usize, register: &Name) -> bool {
    for code in thread.code[index + 1..].iter().filter_map(|step| step.instruction()) {
        if code.names_read().any(|name| name == register) || matches!(code.op, Op::Branch { .. }) {
            return false;
        }
        if code.op.destination() == Some(register) && code.guard.is_none() {
            return true;
        }
    }
    false
}

impl Role {
    pub fn new(test: &Test, index: usize) -> Result<Role, String> {
        let thread = &test.threads[index];
        let (lines, pointers, spares, loaded) = Default::default();
        let mut role = Role { thread: index, lines, pointers, spares, loaded, loops: false };
        check_names(thread)?;
        let all_targets = test.targets(thread);
        for (step, targets) in all_targets.iter().cloned().enumerate() {
            let mut action = thread.code[step].action.clone();
            if let Action::Ptx(code) = &mut action {
                check_access(test, code, &targets)
                    .and_then(|()| role.give_own_addresses(test, code, &all_targets))
                    .map_err(|cause| {
                        format!("P{index}, `{}`: {cause}", thread.code[step].action)
                    })?;
                role.disguise_address(code, &targets);
                role.keep_result(thread, step, code);
            }
            let is_loop = matches!(&action, Action::Label(label) if loops_to(thread, step, label));
            role.lines.push(Line { action, step: Some(step), targets });
            if is_loop {
                role.count_round();
            }
        }
        for register in thread.registers.iter().filter(|register| writes(thread, &register.name)) {
            if let Initial::AddressOf(name) = &register.initial
                && let Some(location) = test.location(name)
            {
                let generic = wants_generic(test, thread, location, &all_targets)?;
                role.add_pointer(register.name.clone(), location, generic);
            }
        }
        if role.loops {
            role.lines.push(Line::added(Action::Label(role.give_up_label())));
        }
        if role.lines.iter().filter(|line| line.is_event()).count() > MOST_EVENTS {
            return Err(format!("P{index} has more than {MOST_EVENTS} accesses and fences"));
        }
        if role.pointers.len() > MOST_POINTERS {
            return Err(format!("P{index} uses more than {MOST_POINTERS} addresses"));
        }
        Ok(role)
    }

    /// The locations that it may access.
    pub fn locations(&self) -> BTreeSet<usize> {
        self.lines.iter().flat_map(|line| line.targets.iter().copied()).collect()
    }

    fn add_pointer(&mut self, register: Name, location: usize, generic: bool) {
        // Odd and large, so that the multiplication stays one instruction with this constant.
        let key = 0x2ab0_0001 + (self.thread << 12 | self.pointers.len() << 1) as i64;
        self.pointers.push(Pointer { register, location, generic, key });
    }

    fn give_own_addresses(
        &mut self,
        test: &Test,
        code: &mut Instruction,
        all_targets: &[Vec<usize>],
    ) -> Result<(), String> {
        let thread = &test.threads[self.thread];
        let constant = |name: &Name| match thread.register(name).map(|register| &register.initial) {
            None => test.location(name),
            Some(Initial::AddressOf(location)) if !writes(thread, name) => test.location(location),
            Some(_) => None,
        };
        let mut copy = |name: &mut Name, location: usize, generic: bool| {
            *name = format!("{ADDRESS}{}", self.pointers.len()).into();
            self.add_pointer(name.clone(), location, generic);
        };
        if let Some(access) = code.op.access_mut()
            && let Some(location) = constant(&access.address.base)
        {
            copy(&mut access.address.base, location, access.space.is_none());
        }
        let operands = match &mut code.op {
            Op::Store { value, .. } => std::slice::from_mut(value),
            Op::Atomic { operands, .. } | Op::Scalar { operands, .. } => operands,
            _ => &mut [],
        };
        for operand in operands {
            if let Operand::Name(name) = operand
                && let Some(location) = constant(name)
            {
                copy(name, location, wants_generic(test, thread, location, all_targets)?);
            }
        }
        Ok(())
    }

    /// An address that the thread computes can only be copied on the spot, so that is left for
    /// the accesses that ptxas could take for an earlier one.
    fn disguise_address(&mut self, code: &mut Instruction, targets: &[usize]) {
        let is_computed = |base: &Name| !base.starts_with(ADDRESS);
        let is_rival = |line: &Line| {
            let access = line.instruction().and_then(|code| code.op.access());
            access.is_some_and(|access| is_computed(&access.address.base))
                && line.targets.iter().any(|target| targets.contains(target))
        };
        let Some(base) = code.op.access_mut().map(|access| &mut access.address.base) else {
            return;
        };
        if is_computed(base) && self.lines.iter().any(is_rival) {
            let to = Name::from(format!("{PREFIX}copy{}", self.lines.len()));
            let factor = Operand::Integer(0x3ab0_0001 + 2 * self.lines.len() as i64);
            let original = Operand::Name(std::mem::replace(base, to.clone()));
            let operands = vec![Operand::Name("w$zero".into()), factor, original];
            self.spares.push((to.clone(), Type::B64));
            let op = Op::Scalar { op: ScalarOp::Mad(Half::Wide), ty: Type::U32, to, operands };
            self.lines.push(Line::added(Action::Ptx(op.into())));
        }
    }

    fn keep_result(&mut self, thread: &Thread, step: usize, code: &mut Instruction) {
        let (Op::Load { to, .. } | Op::Atomic { to: Some(to), .. }) = &mut code.op else { return };
        let Some(register) = thread.register(to) else { return };
        if is_dead(thread, step, to) {
            *to = format!("{PREFIX}unread{step}").into();
            self.spares.push((to.clone(), register.ty));
        }
        if !self.loaded.iter().any(|(name, _)| name == to) {
            self.loaded.push((to.clone(), register.ty));
        }
    }

    fn give_up_label(&self) -> Name {
        format!("{PREFIX}give_up{}", self.thread).into()
    }

    fn count_round(&mut self) {
        self.loops = true;
        let scalar = |op: ScalarOp, to: &str, constant: i64| {
            let operands = vec![Operand::Name(SPINS.into()), Operand::Integer(constant)];
            Instruction::from(Op::Scalar { op, ty: Type::U32, to: to.into(), operands })
        };
        let guard = Some(Guard { predicate: "w$spent".into(), negated: false });
        let code = [
            scalar(ScalarOp::Sub, SPINS, 1),
            scalar(ScalarOp::Setp(Comparison::Eq), "w$spent", 0),
            Instruction { guard, op: Op::Branch { target: self.give_up_label() } },
        ];
        self.lines.extend(code.map(|code| Line::added(Action::Ptx(code))));
    }
}

fn loops_to(thread: &Thread, step: usize, label: &Name) -> bool {
    let mut later = thread.code[step..].iter().filter_map(|step| step.instruction());
    later.any(|code| matches!(&code.op, Op::Branch { target } if target == label))
}

fn check_names(thread: &Thread) -> Result<(), String> {
    let labels = thread.code.iter().filter_map(|step| match &step.action {
        Action::Label(label) => Some(label),
        _ => None,
    });
    let mut names = thread.registers.iter().map(|register| &register.name).chain(labels);
    match names.find(|name| name.starts_with(PREFIX)) {
        Some(name) => {
            Err(format!("`{name}` starts with `{PREFIX}`, as the harness's own names do"))
        }
        None => Ok(()),
    }
}

/// Each location of an instance is one cell, and its neighbours belong to other instances.
fn check_access(test: &Test, code: &Instruction, targets: &[usize]) -> Result<(), String> {
    use ScalarOp::{FromGeneric, ToGeneric};
    if let Op::Scalar { op: ToGeneric(space) | FromGeneric(space), .. } = code.op
        && space != Space::Global
    {
        return Err(format!("the harness converts {space} addresses itself"));
    }
    let Some(access) = code.op.access() else { return Ok(()) };
    let mut locations = targets.iter().map(|&target| &test.locations[target]);
    if targets.is_empty() {
        Err("its address does not come from a location's".to_owned())
    } else if access.address.offset != 0 {
        Err("an offset leaves the location".to_owned())
    } else if let Some(other) = locations.find(|at| access.space.is_some_and(|s| s != at.space)) {
        Err(format!("{} is in {} memory", other.name, other.space))
    } else {
        Ok(())
    }
}

/// The form in which a thread's arithmetic must get an address, for the accesses that use it.
fn wants_generic(
    test: &Test,
    thread: &Thread,
    location: usize,
    all_targets: &[Vec<usize>],
) -> Result<bool, String> {
    let forms: BTreeSet<bool> = (thread.code.iter().zip(all_targets))
        .filter(|(_, targets)| targets.contains(&location))
        .filter_map(|(step, _)| step.instruction()?.op.access())
        .filter(|access| writes(thread, &access.address.base))
        .map(|access| access.space.is_none())
        .collect();
    let location = &test.locations[location];
    if forms.len() > 1 && location.space == Space::Shared {
        return Err(format!("{} is reached by both generic and shared addresses", location.name));
    }
    Ok(!forms.contains(&false))
}
