//! From a litmus test to a program.

use warplab_litmus::{
    Action, Initial, Level, Observable, StateLayout, Term, Test, Untranslatable, scope_level,
};
use warplab_litmus::{Proposition, Step};
use warplab_ptx::{self as ptx, Comparison, Fence, Name, Proxy, ScalarOp};

use crate::base::{Base, INSTRUCTION_KINDS, Set};
use crate::model::Model;
use crate::program::{
    Access, Barrier, Guard, Instruction, Op, Operand, Place, Program, Qualifiers, Region, Thread,
};

const ZERO: Operand = Operand::Constant(0);
const THREADS_IN_A_WARP: i64 = 32;

/// Where the final value of an observable is found.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Register { thread: usize, register: usize },
    Memory(Place),
}

pub(crate) struct Lowered {
    pub program: Program,
    pub layout: StateLayout,
    /// One for each observable of the layout.
    pub sources: Vec<Source>,
}

/// Far enough apart that no 32-bit offset leads from one region to another.
fn region_address(index: usize) -> i64 {
    (index as i64 + 1) << 40
}

fn refusal(line: u32, reason: impl Into<String>) -> Untranslatable {
    Untranslatable { line, reason: reason.into() }
}

struct Lowering<'a> {
    model: &'a Model,
    test: &'a Test,
    index: usize,
    thread: &'a warplab_litmus::Thread,
}

impl Lowered {
    pub fn new(model: &Model, test: &Test) -> Result<Lowered, Untranslatable> {
        let mut threads = Vec::with_capacity(test.threads.len());
        for (index, thread) in test.threads.iter().enumerate() {
            threads.push(Lowering { model, test, index, thread }.thread()?);
        }
        let mut program = Program::new(threads, regions(test), test.scopes.clone());
        if needs_named_scopes(model, test)? {
            program.named_scopes = test.named_scopes.clone();
        }
        collect_constants(&test.condition.proposition, &mut program.guesses);
        let layout = StateLayout::needed(test);
        let mut sources = Vec::with_capacity(layout.observables().len());
        for observable in layout.observables() {
            let source = match observable {
                Observable::Register { thread, name } => (test.threads.get(*thread))
                    .and_then(|code| {
                        code.registers.iter().position(|register| register.name == *name)
                    })
                    .map(|register| Source::Register { thread: *thread, register }),
                Observable::Location(name) => test.location(name).map(|region| {
                    Source::Memory(Place {
                        region,
                        offset: 0,
                        bytes: program.regions[region].bytes,
                    })
                }),
            };
            let source =
                source.ok_or_else(|| refusal(0, format!("the test has no `{observable}`")))?;
            if let Source::Register { thread, register } = source {
                program.threads[thread].outputs.push(register);
            }
            sources.push(source);
        }
        Ok(Lowered { program, layout, sources })
    }

    /// Lets the search drop executions early whose registers contradict `goal`.
    pub fn assume(&mut self, goal: &Proposition) {
        match goal {
            Proposition::All(parts) => parts.iter().for_each(|part| self.assume(part)),
            Proposition::Equal(Term::Observed(observable), Term::Constant(value)) => {
                let Ok(index) = self.layout.observables().binary_search(observable) else { return };
                let Source::Register { thread, register } = self.sources[index] else { return };
                let thread = &mut self.program.threads[thread];
                let (op, ty, to) = (
                    ScalarOp::Setp(Comparison::Eq),
                    self.layout.types()[index],
                    thread.registers.len(),
                );
                let operands = [Operand::Register(register), Operand::Constant(*value), ZERO];
                let ops = [Op::Compute { op, ty, to, operands }, Op::Assume(Operand::Register(to))];
                thread.registers.push(0);
                thread.code.extend(ops.map(|op| Instruction { guard: None, op, line: 0 }));
            }
            _ => {}
        }
    }
}

pub(crate) fn collect_constants(proposition: &Proposition, found: &mut Vec<i64>) {
    match proposition {
        Proposition::Equal(_, Term::Constant(value))
        | Proposition::Equal(Term::Constant(value), _) => found.push(*value),
        Proposition::Equal(..) => {}
        Proposition::Not(inner) => collect_constants(inner, found),
        Proposition::All(parts) | Proposition::Any(parts) => {
            parts.iter().for_each(|part| collect_constants(part, found))
        }
    }
}

/// Whether the model's scopes must be found by name in the test's tree, and not by their levels.
fn needs_named_scopes(model: &Model, test: &Test) -> Result<bool, Untranslatable> {
    let mut by_name = false;
    for base in &model.bases {
        match base {
            Base::WithinNamed(names) if scope_level(&names[0]).is_some() => {
                by_name |= test.require_gpu_scopes().is_err()
            }
            Base::WithinNamed(names) if test.named_scopes.is_empty() => {
                let reason = format!(
                    "the model uses the scope `{}`, but the test has no LISA scope tree",
                    names[0]
                );
                return Err(refusal(0, reason));
            }
            Base::WithinNamed(_) => by_name = true,
            Base::Within(_) | Base::MutualScope => test.require_gpu_scopes()?,
            _ => {}
        }
    }
    let is_declared = |name: &Name| model.tags.iter().any(|tag| tag.name == *name);
    match test.named_scopes.iter().find(|node| by_name && !is_declared(&node.name)) {
        Some(node) => Err(refusal(0, format!("the model declares no scope `{}`", node.name))),
        None => Ok(by_name),
    }
}

/// One for each location, and then one for each alias; only a generic alias's is ever accessed.
fn regions(test: &Test) -> Vec<Region> {
    let region = |index: usize, name: &Name, target: usize| {
        let location = &test.locations[target];
        let tag = test.regions.iter().find(|(tagged, _)| *tagged == location.name);
        Region {
            name: name.clone(),
            address: region_address(index),
            bytes: location.ty.bytes().into(),
            initial: if location.initial == 0 {
                Vec::new()
            } else {
                location.initial.to_le_bytes().into()
            },
            alias_of: (index != target).then_some(target),
            tag: tag.map(|(_, tag)| tag.clone()),
        }
    };
    let locations = test
        .locations
        .iter()
        .enumerate()
        .map(|(index, location)| region(index, &location.name, index));
    let aliases = test.aliases.iter().enumerate().filter_map(|(index, alias)| {
        Some(region(test.locations.len() + index, &alias.name, test.location(&alias.name)?))
    });
    locations.chain(aliases).collect()
}

impl Lowering<'_> {
    fn thread(&self) -> Result<Thread, Untranslatable> {
        let mut registers = Vec::with_capacity(self.thread.registers.len());
        for register in &self.thread.registers {
            registers.push(match &register.initial {
                Initial::Value(value) => *value,
                Initial::AddressOf(name) => {
                    self.address(name).map_err(|reason| refusal(0, reason))?
                }
            });
        }
        let mut code = Vec::with_capacity(self.thread.code.len());
        for step in &self.thread.code {
            code.extend(self.step(step).map_err(|reason| refusal(step.line, reason))?);
        }
        Ok(Thread { registers, outputs: Vec::new(), code })
    }

    fn address(&self, name: &str) -> Result<i64, String> {
        let mut name = name;
        for (index, alias) in self.test.aliases.iter().enumerate().rev() {
            match alias.proxy {
                _ if alias.name != name => {}
                Proxy::Generic => return Ok(region_address(self.test.locations.len() + index)),
                _ => name = &alias.target,
            }
        }
        self.test
            .location(name)
            .map(region_address)
            .ok_or_else(|| format!("`{name}` is not declared"))
    }

    fn find_register(&self, name: &Name) -> Option<usize> {
        self.thread.registers.iter().position(|register| register.name == *name)
    }

    fn register(&self, name: &Name) -> Result<usize, String> {
        self.find_register(name).ok_or_else(|| format!("`{name}` is not a register"))
    }

    fn named(&self, name: &Name) -> Result<Operand, String> {
        match self.find_register(name) {
            Some(register) => Ok(Operand::Register(register)),
            None => self.address(name).map(Operand::Constant),
        }
    }

    fn operand(&self, operand: &ptx::Operand) -> Result<Operand, String> {
        match operand {
            ptx::Operand::Name(name) => self.named(name),
            ptx::Operand::Integer(value) => Ok(Operand::Constant(*value)),
            ptx::Operand::Special(special) => Err(format!("a test cannot read `{special}`")),
        }
    }

    fn operands<const N: usize>(&self, operands: &[ptx::Operand]) -> Result<[Operand; N], String> {
        let mut lowered = [ZERO; N];
        for (slot, operand) in lowered.iter_mut().zip(operands) {
            *slot = self.operand(operand)?;
        }
        Ok(lowered)
    }

    /// The index in the lowered code, where labels take no place.
    fn position(&self, step: usize) -> usize {
        self.thread.code[..step]
            .iter()
            .filter(|step| !matches!(step.action, Action::Label(_)))
            .count()
    }

    fn step(&self, step: &Step) -> Result<Option<Instruction>, String> {
        let op = match &step.action {
            Action::Label(_) => return Ok(None),
            Action::Ptx(code) => self.op(&code.op, Qualifiers::new(code.op.strength()))?,
            Action::Proxied(proxy, code) => self.op(
                &code.op,
                Qualifiers { proxy: *proxy, ..Qualifiers::new(code.op.strength()) },
            )?,
            Action::Tagged(tags, code) => self.op(&code.op, self.tagged(step, tags)?)?,
            Action::TaggedFence(tags) => Op::Fence(self.tagged(step, tags)?),
            Action::Barrier(barrier) => Op::Barrier(Barrier {
                op: barrier.op,
                instance: Some(barrier.instance),
                id: barrier.id.as_ref().map_or(Ok(ZERO), |id| self.operand(id))?,
                quorum: barrier.quorum.as_ref().map(|quorum| self.operand(quorum)).transpose()?,
            }),
        };
        let guard = match step.instruction().and_then(|code| code.guard.as_ref()) {
            Some(guard) => {
                Some(Guard { register: self.register(&guard.predicate)?, negated: guard.negated })
            }
            None => None,
        };
        Ok(Some(Instruction { guard, op, line: step.line }))
    }

    /// A tag must mean something to the model: its bell file declares it, or it is a PTX qualifier.
    fn tagged(&self, step: &Step, tags: &[Name]) -> Result<Qualifiers, String> {
        let kind = match step.instruction().map(|code| &code.op) {
            Some(ptx::Op::Load { .. }) => 0,
            Some(ptx::Op::Store { .. }) => 1,
            Some(_) => 2,
            None => 3,
        };
        let known = &self.model.tags;
        let is_restricted = known.iter().any(|tag| tag.declared[kind]);
        let is_declared = |name: &Name| {
            known.iter().any(|tag| tag.name == *name && (tag.declared[kind] || !is_restricted))
        };
        if let Some(tag) = tags.iter().find(|tag| !known.is_empty() && !is_declared(tag)) {
            return Err(format!(
                "the bell file does not allow the tag `{tag}` on {}",
                INSTRUCTION_KINDS[kind]
            ));
        }
        let uses_qualifiers =
            |base: &Base| matches!(base, Base::Set(Set::Ordering(_) | Set::Scope(_)));
        let strength = match step.action.untagged() {
            Some(Err(reason)) if self.model.bases.iter().any(uses_qualifiers) => {
                return Err(reason);
            }
            meaning => meaning.and_then(Result::ok).and_then(|code| code.op.strength()),
        };
        Ok(Qualifiers { tags: Some(tags.to_vec()), ..Qualifiers::new(strength) })
    }

    fn op(&self, op: &ptx::Op, qualifiers: Qualifiers) -> Result<Op, String> {
        let lower = |access: &ptx::Access, qualifiers: Qualifiers| -> Result<Access, String> {
            let (base, offset) = (self.named(&access.address.base)?, access.address.offset);
            Ok(Access { base, offset, ty: access.ty, qualifiers })
        };
        Ok(match op {
            ptx::Op::Load { access, to } => {
                Op::Load { access: lower(access, qualifiers)?, to: self.register(to)? }
            }
            ptx::Op::Store { access, value } => {
                Op::Store { access: lower(access, qualifiers)?, value: self.operand(value)? }
            }
            ptx::Op::Atomic { access, op, to, operands } => Op::Atomic {
                access: lower(access, qualifiers)?,
                op: *op,
                to: to.as_ref().map(|to| self.register(to)).transpose()?,
                operands: self.operands(operands)?,
            },
            &ptx::Op::Fence(Fence::Proxy(proxy)) => Op::Fence(Qualifiers { proxy, ..qualifiers }),
            ptx::Op::Fence(_) => Op::Fence(qualifiers),
            &ptx::Op::Scalar { op, ty, ref to, ref operands } => {
                Op::Compute { op, ty, to: self.register(to)?, operands: self.operands(operands)? }
            }
            ptx::Op::Branch { target } => {
                let label = self
                    .thread
                    .label(target)
                    .ok_or_else(|| format!("there is no label `{target}`"))?;
                Op::Jump(self.position(label))
            }
            ptx::Op::Barrier { op, id, threads } => Op::Barrier(Barrier {
                op: *op,
                instance: threads
                    .as_ref()
                    .map(|count| self.counted_barrier(id, count))
                    .transpose()?,
                id: self.operand(id)?,
                quorum: None,
            }),
            ptx::Op::Exit => Op::Jump(self.position(self.thread.code.len())),
            ptx::Op::Trap => Op::Fail,
        })
    }

    /// A barrier with a count joins the threads that name it, if the count is just that of their
    /// warps. Returns an instance that stands for this.
    fn counted_barrier(&self, id: &ptx::Operand, count: &ptx::Operand) -> Result<i64, String> {
        let scopes = &self.test.scopes;
        let names_it = |code: &ptx::Instruction| matches!(&code.op, ptx::Op::Barrier { id: other, threads: Some(_), .. } if other == id);
        let members: Vec<usize> = (0..self.test.threads.len())
            .filter(|&other| {
                scopes.same(Level::Cta, self.index, other)
                    && self.test.threads[other].instructions().any(names_it)
            })
            .collect();
        let threads = scopes.split(&members, Level::Warp).len() as i64 * THREADS_IN_A_WARP;
        if id.name().is_none() && *count == ptx::Operand::Integer(threads) {
            return Ok(0);
        }
        Err(format!(
            "a barrier with a count needs a constant id, and must count the {threads} threads of the warps that use it"
        ))
    }
}
