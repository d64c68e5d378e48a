//! A test of any dialect as plain PTX.

use warplab_ptx::{AtomicOp, BarrierOp, Instruction, Name, Op, Operand, ScalarOp, Type};

use crate::{Action, Barrier, Initial, Level, Register, Step, Test, Thread, tags};

/// How many barriers a CTA has.
const BARRIERS: i64 = 16;

/// Why a test has no equivalent in plain PTX, or in another dialect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{reason}", if *line > 0 { format!("line {line}: ") } else { String::new() })]
pub struct Untranslatable {
    /// 0 if the cause has no line of its own.
    pub line: u32,
    pub reason: String,
}

impl Untranslatable {
    pub(crate) fn new(line: u32, reason: impl Into<String>) -> Untranslatable {
        Untranslatable { line, reason: reason.into() }
    }
}

impl Test {
    /// The same test with only [`Action::Label`] and [`Action::Ptx`], and without aliases, LISA
    /// names or atomics that PTX lacks. A test that is already so comes back equal.
    pub fn runnable(&self) -> Result<Test, Untranslatable> {
        if let Some(alias) = self.aliases.first() {
            let reason = format!("plain PTX cannot give a location a second name: `{alias}`");
            return Err(Untranslatable::new(0, reason));
        }
        self.require_gpu_scopes()?;
        let mut plain = self.clone();
        plain.named_scopes.clear();
        plain.regions.clear();
        for (index, thread) in plain.threads.iter_mut().enumerate() {
            for Step { action, line } in std::mem::take(&mut thread.code) {
                let actions = self.plain_actions(index, thread, action);
                let actions = actions.map_err(|reason| Untranslatable::new(line, reason))?;
                thread.code.extend(actions.into_iter().map(|action| Step { action, line }));
            }
        }
        Ok(plain)
    }

    /// Refuses a test whose `scopes` field lacks something that its LISA scope tree says.
    pub fn require_gpu_scopes(&self) -> Result<(), Untranslatable> {
        let mut groups = self.named_scopes.iter().filter(|scope| scope.threads.len() > 1);
        match groups.find(|scope| tags::scope_level(&scope.name).is_none()) {
            Some(scope) => {
                let reason = format!("the scope `{}` is not a level of a GPU", scope.name);
                Err(Untranslatable::new(0, reason))
            }
            None => Ok(()),
        }
    }

    fn plain_actions(
        &self,
        index: usize,
        thread: &mut Thread,
        action: Action,
    ) -> Result<Vec<Action>, String> {
        let code = match (action.untagged(), action) {
            (Some(code), _) => code?,
            (_, Action::Ptx(code)) => code,
            (_, Action::Barrier(barrier)) => self.whole_cta_barrier(index, &barrier)?,
            (_, Action::Proxied(proxy, _)) => {
                return Err(format!("plain PTX cannot reach a location by the {proxy} proxy"));
            }
            (_, label) => return Ok(vec![label]),
        };
        Ok(self.with_ptx_atomic(thread, code)?.into_iter().map(Action::Ptx).collect())
    }

    /// `bar.sync` joins every thread of the CTA, so each must have the same barrier, just once.
    fn whole_cta_barrier(&self, index: usize, barrier: &Barrier) -> Result<Instruction, String> {
        let copies = |thread: &Thread| {
            let same = |step: &&Step| matches!(&step.action, Action::Barrier(b) if b == barrier);
            thread.code.iter().filter(same).count()
        };
        let mut cta = (0..self.threads.len()).filter(|&t| self.scopes.same(Level::Cta, index, t));
        if barrier.quorum.is_some() {
            Err("PTX has no barrier with a quorum".to_owned())
        } else if barrier.id.as_ref().is_some_and(|id| id.name().is_some()) {
            Err("a barrier whose members depend on a register has no equivalent in PTX".to_owned())
        } else if barrier.op == BarrierOp::Arrive || !cta.all(|t| copies(&self.threads[t]) == 1) {
            Err("only a barrier at which the whole CTA waits has an equivalent in PTX".to_owned())
        } else if !(0..BARRIERS).contains(&barrier.instance) {
            Err(format!("PTX numbers its barriers from 0 to {}", BARRIERS - 1))
        } else {
            let id = Operand::Integer(barrier.instance);
            Ok(Op::Barrier { op: BarrierOp::Sync, id, threads: None }.into())
        }
    }

    /// Subtraction becomes addition, and a `red` that acquires becomes an `atom`.
    fn with_ptx_atomic(
        &self,
        thread: &mut Thread,
        mut code: Instruction,
    ) -> Result<Vec<Instruction>, String> {
        let Op::Atomic { access, op, to, operands } = &mut code.op else { return Ok(vec![code]) };
        if matches!(op, AtomicOp::Mul | AtomicOp::Div) {
            return Err(format!("PTX has no atomic `{op}`"));
        }
        let signed = if access.ty.bits() == 64 { Type::S64 } else { Type::S32 };
        let acquires = access.ordering.is_some_and(|ordering| ordering.acquires());
        if to.is_none() && (acquires || matches!(op, AtomicOp::Exch | AtomicOp::Cas)) {
            *to = Some(self.spare_register(thread, access.ty));
        }
        let mut sequence = Vec::new();
        if *op == AtomicOp::Sub {
            *op = AtomicOp::Add;
            operands[0] = match &operands[0] {
                Operand::Integer(value) => Operand::Integer(value.wrapping_neg()),
                _ => {
                    let (to, operands) = (self.spare_register(thread, signed), operands.clone());
                    let op = Op::Scalar { op: ScalarOp::Neg, ty: signed, to: to.clone(), operands };
                    sequence.push(op.into());
                    Operand::Name(to)
                }
            };
        }
        if *op == AtomicOp::Add && access.ty == Type::S64 {
            access.ty = Type::U64;
        }
        sequence.push(code);
        Ok(sequence)
    }

    fn spare_register(&self, thread: &mut Thread, ty: Type) -> Name {
        let mut number = thread.registers.len();
        loop {
            let name = Name::from(format!("spare{number}"));
            if thread.register(&name).is_none() && self.location(&name).is_none() {
                let initial = Initial::Value(0);
                thread.registers.push(Register { name: name.clone(), ty, initial });
                return name;
            }
            number += 1;
        }
    }
}
